from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom, chi2, norm

from lexis import LexisError
from lexis.actuarial import from_counts, graduate_by_formula, graduate_by_standard
from tests.actuarial.experiences import experience, gompertz, makeham
from tests.actuarial.levels import p_values


def against_standard(deaths, expected=100.0, relation="same"):
    counts = pd.DataFrame({"age": 60 + np.arange(len(deaths)), "deaths": deaths, "years": 1e4})
    table = from_counts(counts, central="years")
    return graduate_by_standard(table, counts.assign(rate=np.divide(expected, 1e4)), relation)


@pytest.fixture(scope="module")
def worked():
    """100 deaths expected at each age, so that z is 1, 2, 1, -1, -2, 1, 2, 1."""
    return against_standard([110, 120, 110, 90, 80, 110, 120, 110]).tests()


def test_chi_square(worked):
    assert_allclose(worked.loc["chi-square"][:3].tolist(), [17, 8, chi2.sf(17, 8)])


def test_signs(worked):
    assert_allclose(worked.loc["signs", ["statistic", "p"]].tolist(), [6, 2 * (1 + 8 + 28) / 256])


def test_grouping_of_signs(worked):
    runs = [1 + np.sum(np.diff(places) > 1) for places in combinations(range(8), 6)]
    assert sum(number <= 2 for number in runs) == 18
    assert_allclose(worked.loc["grouping of signs", ["statistic", "p"]].tolist(), [2, 18 / 28])


def test_cumulative_deviations(worked):
    z = np.array([50 / np.sqrt(800), 30 / np.sqrt(400)])
    rows = worked.loc[["cumulative deviations", "cumulative deviations, part"]]
    assert_allclose(rows[["statistic", "p"]], np.column_stack([z, 2 * norm.sf(z)]))
    assert rows.note.tolist() == ["ages 60 to 67: +50.0 deaths", "ages 60 to 63: +30.0 deaths"]


def test_serial_correlation(worked):
    # About their mean of 5/8 the squares sum to 111/8, and neighbours' products to 303/64.
    r = (303 / 64 / 7) / (111 / 8 / 8)
    # The moments of that ratio for m independent normal values, with m = 8.
    mean, sd = -1 / 7, 8 / 7 * np.sqrt(6**2 / (8**2 * 7))
    found = worked.loc["serial correlation", ["statistic", "p"]].tolist()
    assert_allclose(found, [r, norm.sf(r, mean, sd)])


def test_standardised_deviations(worked):
    quarters = against_standard([85] * 8 + [95] * 2 + [105] * 4 + [125] * 6).tests()
    row = quarters.loc["standardised deviations"]
    assert_allclose(row[:3].tolist(), [(9 + 9 + 1 + 1) / 5, 3, chi2.sf(4, 3)])
    assert row.note == "6 of 20 beyond ±2"
    units = against_standard([85, 95, 105, 115] * 10).tests().loc["standardised deviations"]
    assert_allclose(units.statistic, 2 * (3.65379**2 / 6.34621 + 3.65379**2 / 13.65379), rtol=1e-5)
    assert worked.note["standardised deviations"] == "too few ages"


def test_third_differences():
    row = against_standard([1] * 5, [10, 20, 40, 70, 120]).tests().loc["third differences"]
    assert_allclose(row.statistic, 10 / 20)
    assert row.note.endswith("from age 61")
    smooth = graduate_by_formula(experience(gompertz)).tests()
    assert_allclose(smooth.statistic["third differences"], np.expm1(0.09) ** 3)


def test_fitting_is_allowed_for():
    tests = against_standard([110, 130, 80, 80], relation="multiple").tests(
        extra_df=1, part=(60, 60)
    )
    assert_allclose(tests.loc["chi-square"][:2].tolist(), [18, 2])
    assert "forces the total to 0" in tests.note["cumulative deviations"]
    assert_allclose(tests.statistic["cumulative deviations, part"], 10 / np.sqrt(100 * 3 / 4))


def test_sparse_ages_are_pooled():
    fit = against_standard([1, 2, 3, 12, 4, 2], [1, 1, 7, 9, 8, 1])
    assert_allclose(fit.tests().loc["chi-square"][:2].tolist(), [1 + 1 + 1, 3])
    assert fit.tests(min_expected=0).df["chi-square"] == 6
    with pytest.raises(LexisError, match="within 60 to 65"):
        fit.tests(part=(10, 20))


@pytest.mark.parametrize("fitted", [False, True])
def test_levels_hold_under_simulation(fitted):
    runs = 400
    p = p_values("gompertz" if fitted else "true", 2000.0, range(runs)).dropna(axis=1)
    assert p.shape[1] == 7 - fitted
    rejected = (p < 0.1).sum()
    fewest, most = binom.interval(0.998, runs, 0.1)
    assert rejected.max() <= most
    # The tests of signs are discrete, and a fit evens out the spread: those may reject less often.
    cautious = ["signs", "grouping of signs", *(["standardised deviations"] if fitted else [])]
    assert rejected.drop(cautious).min() >= fewest
    if not fitted:
        # 18 or fewer of 50 on either side is the most that an exact test can reject.
        fewest, most = binom.interval(0.998, runs, 2 * binom.cdf(18, 50, 0.5))
        assert fewest <= rejected["signs"] <= most
        assert rejected["grouping of signs"] >= binom.ppf(0.001, runs, 0.05)


def test_a_wrong_law_is_found_out():
    p = graduate_by_formula(experience(makeham, 1, ages=range(20, 90), years=5e4)).tests().p
    assert (p[["chi-square", "grouping of signs", "serial correlation"]] < 0.001).all()
