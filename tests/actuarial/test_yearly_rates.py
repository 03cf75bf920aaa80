import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest, chi2

from lexis import LexisError
from lexis.actuarial import crude_rates, from_counts
from lexis.errors import DataWarning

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
