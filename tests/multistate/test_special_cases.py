import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import exp1

import lexis
from lexis import LexisError
from lexis.errors import NotEstimableError, PredictionWarning
from lexis.multistate import Multistate, cumulative_incidence, life_expectancy
from tests.multistate.examples import (
    ILLNESS_DEATH,
    constant_fit,
    illness_death,
    smooth_fits,
    table_fit,
)

AGE = {"age": 60}


def test_incidence_is_the_same_from_separate_fits_and_a_saturated_joint_one():
    lx = illness_death("mgus2")
    apart = [lexis.poisson(lx, "tfe + age", from_state="Well", to_state=s) for s in ("Ill", "Dead")]
    joint = lexis.poisson(lx, "lex_to * (tfe + age)", from_state="Well", to_state=["Ill", "Dead"])
    one, other = (cumulative_incidence(fits, AGE, [60, 240]) for fits in (apart, joint))
    assert one.state.tolist() == ["Ill", "Dead"] * 2
    assert_allclose(one[["estimate", "se"]], other[["estimate", "se"]], atol=1e-6)
    with pytest.raises(LexisError, match="without a model: Well -> Dead"):
        cumulative_incidence(apart[0], AGE, 60)


def test_incidence_at_constant_rates():
    fits = {("Well", "A"): constant_fit(10, 100), ("Well", "B"): constant_fit(30, 100)}
    assert_allclose(
        cumulative_incidence(fits, times=2).estimate, np.array([0.25, 0.75]) * -np.expm1(-0.8)
    )
    with pytest.raises(LexisError, match="out of one state"):
        cumulative_incidence(smooth_fits(), AGE, 60)


def test_tied_causes_each_get_their_share():
    table = lexis.datasets.load("lung")[:4].assign(
        time=[2, 2, 3, 3], end=["A", "B", "Well", "Well"]
    )
    lx = lexis.Lexis(table, exit={"tfe": "time"}, exit_state="end", entry_state="Well")
    fits = [lexis.cox(lx, "1", to_state=cause) for cause in "AB"]
    assert_allclose(cumulative_incidence(fits, times=[1.9, 2]).estimate, [0, 0, 0.25, 0.25])


def test_a_whole_lifetime_through_illness():
    fits = dict(zip(ILLNESS_DEATH, [constant_fit(d, 100) for d in (30, 10, 50)], strict=True))
    assert life_expectancy(fits).estimate.item() == pytest.approx(1 / 0.4 + 0.75 / 0.5)
    lost = life_expectancy(Multistate(fits), {"lex_from": "Well"}, reference={"lex_from": "Ill"})
    assert (lost.time.item(), lost.estimate.item()) == (np.inf, pytest.approx(2))
    one = life_expectancy(fits["Ill", "Dead"])
    assert_allclose(one[["estimate", "se"]], [[2, 2 / np.sqrt(50)]], rtol=1e-6)


def test_a_gompertz_lifetime_warns_of_extrapolation():
    with pytest.warns(PredictionWarning, match="extrapolated"):
        found = life_expectancy(table_fit(5e-5, age=0.09), {"age": [40, 80]})
    level = 5e-5 * np.exp(0.09 * np.array([40, 80])) / 0.09
    assert_allclose(found.estimate, np.exp(level) * exp1(level) / 0.09, rtol=1e-5)


def test_a_lifetime_that_the_data_leave_open_needs_a_horizon(lung):
    fit = lexis.cox(lung, "age")
    with pytest.raises(NotEstimableError, match="horizon="):
        life_expectancy(fit, AGE)
    found = life_expectancy(fit, AGE, 500)
    assert found.estimate.item() == pytest.approx(
        fit.restricted_mean(AGE, 500).estimate.item(), rel=3e-3
    )
