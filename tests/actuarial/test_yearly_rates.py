import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest, chi2

import lexis
from lexis import LexisError
from lexis.actuarial import crude_rates, fitted_rates, from_counts, life_table
from lexis.errors import DataWarning
from tests.cohorts import random_cohort

COUNTS = pd.DataFrame({"age": [60, 61, 62], "deaths": [0, 10, 4], "lives": [50, 200, 4]})


def test_crude_rates_have_exact_limits():
    found = crude_rates(from_counts(COUNTS, initial="lives"), level=0.9)
    limits = [binomtest(d, n).proportion_ci(0.9) for d, n in COUNTS.to_numpy()[:, 1:]]
    assert_allclose(found[["q_lower", "q_upper"]], limits, rtol=1e-8)
    assert_allclose(found[["q", "q_variance"]], [[0, 0], [0.05, 0.05 * 0.95 / 200], [1, 0]])
    mu = found.loc[1, ["mu", "mu_variance", "mu_lower", "mu_upper"]].astype(float)
    assert_allclose(
        mu, np.array([10, 10 / 195, chi2.ppf(0.05, 20) / 2, chi2.ppf(0.95, 22) / 2]) / 195
    )


def test_no_exposure_gives_no_rates():
    found = crude_rates(from_counts(COUNTS.assign(lives=[0, 200, 4]), initial="lives"))
    assert found.loc[0, "q":].isna().all()


def test_more_deaths_than_initial_exposure():
    table = from_counts(COUNTS.assign(lives=[50, 200, 1]), central="lives")
    with pytest.warns(DataWarning, match=r"exceed the initial exposure in 1 cell \(age=62\)"):
        assert crude_rates(table).loc[2, ["q", "mu"]].tolist() == [1, 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lives": [50, 0, 4]}, r"deaths without exposure in 1 cell \(sex='F', age=61\)"),
        ({"deaths": [0, -1, 4]}, r"'deaths' is negative in 1 cell \(sex='F', age=61\)"),
        ({"lives": [50, None, 4]}, r"'lives' is missing in 1 cell \(sex='F', age=61\)"),
        ({"age": [60, 61, 61]}, r"several rows for 1 cell \(sex='F', age=61\)"),
        ({"age": [60, 61.5, 62]}, "not a whole number"),
        ({"age": [60, 65, 70]}, "look like groups"),
    ],
)
def test_bad_counts(change, message):
    with pytest.raises(LexisError, match=message):
        from_counts(COUNTS.assign(sex="F", **change), central="lives", by="sex")


def test_edited_and_foreign_tables_are_checked():
    with pytest.raises(LexisError, match=r"lacks 'central_exposure'.*from_counts"):
        crude_rates(COUNTS)
    with pytest.raises(LexisError, match=r"without exposure in 2 cells \(age=61; age=62\)"):
        crude_rates(from_counts(COUNTS, central="lives").assign(central_exposure=0))


def test_fitted_rates_integrate_the_model_over_each_year():
    fit = lexis.poisson(random_cohort(1, size=400), "age + sex")
    found = fitted_rates(fit, {"age": range(50, 60), "sex": [0, 1]})
    b = fit.params
    mean = np.exp(b.Intercept + b.age * found.age + b.sex * found.sex) * np.expm1(b.age) / b.age
    assert_allclose(found[["mu", "q"]], np.column_stack([mean, 1 - np.exp(-mean)]), rtol=1e-8)
    table = life_table(found, by="sex", tail="none").query("sex == 1")
    survival = fit.survival({"age": 50, "sex": 1}, times=range(10))
    assert_allclose(table.l / 100_000, survival.estimate, rtol=1e-8)
    with pytest.raises(LexisError, match="takes a fit"):
        fitted_rates(COUNTS, {"age": 50})


def test_swapped_exposures_are_refused():
    counts = pd.DataFrame({"age": [60, 61], "deaths": [10, 0], "a": [905, 80], "b": [900, 80.4]})
    assert len(from_counts(counts, initial="a", central="b")) == 2
    with pytest.raises(LexisError, match=r"less than the central in 1 cell \(age=60\)"):
        from_counts(counts, initial="b", central="a")
