import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.errors import PredictionWarning
from lexis.multistate import Multistate
from tests.multistate.examples import (
    constant_fit,
    cox_fits,
    fit_each,
    illness_death,
    shares,
    smooth_fits,
    table_fit,
    wide,
)

AGE = {"age": 60}
MODELS = {
    "smooth": (smooth_fits, [300, 1500, 4000]),
    "singular": (lambda: smooth_fits("np.log(tfr) + age"), [300, 4000]),
    "tied cox": (lambda: cox_fits(illness_death("mgus2"), "age", last="tfr"), [1, 30, 120]),
    "factor": (
        lambda: fit_each(
            illness_death(),
            ["C(tfe) + age", "tfe", "C(tfr)"],
            split={"tfe": 500, "tfr": 500},
            time_at="exact",
        ),
        [700, 3000],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_histories_match_the_solution(name):
    (make, times), n = MODELS[name], 30_000
    model = Multistate(make())
    exact = wide(model.occupancy(AGE, times))
    found = shares(model.simulate(AGE, times[-1], n, seed=1), times)
    assert (np.abs(found - exact) <= 3.5 * np.sqrt(exact * (1 - exact) / n)).all()


@pytest.mark.parametrize("name", MODELS)
def test_limits_by_simulation_match_the_delta_method(name):
    (make, times), n = MODELS[name], 8000
    fits, end = make(), times[-1]
    exact = Multistate(fits).time_in_state(AGE, end)
    found = Multistate(fits, method="simulation", histories=n).time_in_state(AGE, end)
    history = Multistate(fits).simulate(AGE, end, n, seed=2).data
    spent = history.pivot_table("lex_dur", "lex_id", "lex_from", observed=True).fillna(0)
    noise = spent.assign(Dead=end - spent.sum(axis=1)).std().to_numpy() / np.sqrt(n)
    assert (np.abs(found.estimate - exact.estimate) < 3.5 * noise).all()
    assert_allclose(found.se, np.hypot(exact.se, noise), rtol=0.1)


def test_simulated_follow_up_gives_its_rates_back():
    fits = smooth_fits("tfr + tfe + age")
    people = pd.DataFrame({"age": np.linspace(30, 80, 100), "end": np.linspace(4000, 2000, 100)})
    lx = Multistate(fits).simulate(people, "end", 200, seed=3)
    data = lx.data
    assert (lx.timescales, lx.states) == (["tfe", "tfr"], ["Well", "Ill", "Dead"])
    assert (data.age == people.age.to_numpy()[data.lex_id // 200]).all()
    last = data.drop_duplicates("lex_id", keep="last").query("lex_to != 'Dead'")
    assert_allclose(last.tfe + last.lex_dur, last.end)
    refitted = fit_each(lx, ["tfe", "tfe + age", "tfr + tfe + age"])
    for pair in [("Well", "Dead"), ("Ill", "Dead")]:
        assert (abs(refitted[pair].params - fits[pair].params) < 3.5 * refitted[pair].bse).all()
    assert Multistate(refitted).method == "progressive"


def test_a_seed_fixes_the_histories_whatever_the_order_of_the_fits():
    fits = smooth_fits()
    one, other = Multistate(fits), Multistate(dict(reversed(fits.items())))
    data = one.simulate(AGE, 3000, 50, seed=4).data
    pd.testing.assert_frame_equal(data, other.simulate(AGE, 3000, 50, seed=4).data)
    assert not data.equals(one.simulate(AGE, 3000, 50, seed=5).data)


def test_follow_up_can_be_the_profile():
    lx = illness_death(rows=40)
    data = Multistate(smooth_fits()).simulate(lx, 1000, seed=1).data.drop_duplicates("lex_id")
    assert data.pid.tolist() == lx.data.pid.unique().tolist()


def recurrent(slope):
    return {
        ("Well", "Ill"): constant_fit(60, 100),
        ("Ill", "Well"): table_fit(0.8, tfi=slope),
        ("Ill", "Dead"): constant_fit(20, 100),
    }


def test_a_clock_that_restarts_is_simulated_and_says_so():
    model = Multistate(recurrent(0.0), scale_starts={"tfi": "Ill"})
    with pytest.warns(
        PredictionWarning, match="20,000 random histories, since 'Ill' can be entered"
    ):
        found = model.occupancy(times=[0, 2, 6], start="Well")
    markov = Multistate(recurrent(0.0) | {("Ill", "Well"): constant_fit(8e8, 1e9)})
    assert_allclose(
        found.estimate, markov.occupancy(times=[0, 2, 6], start="Well").estimate, atol=0.012
    )
    assert model.method == found.attrs["lexis"]["method"] == "simulation"
    assert "random histories" in repr(model)


def test_a_clock_restarts_at_each_entry_and_runs_on_after_it():
    lx = Multistate(recurrent(-0.5), scale_starts={"tfi": "Ill"}).simulate(
        None, 8, 4000, start="Well", seed=1
    )
    data = lx.data
    assert (data.tfi[data.lex_from == "Ill"] == 0).all()
    again = (data.lex_from == "Well") & (data.tfe > 0)
    assert_allclose(data.tfi[again], data.lex_dur.shift()[again])
    fit = lexis.poisson(lx, "tfi", from_state="Ill", to_state="Well")
    assert (abs(fit.params - [np.log(0.8), -0.5]) < 3.5 * fit.bse).all()


def test_three_remembered_times_are_simulated():
    fits = {
        ("A", "B"): constant_fit(1, 1),
        ("B", "C"): constant_fit(1, 1),
        ("C", "D"): constant_fit(1, 1),
    }
    fits["D", "E"] = table_fit(1, b=0.1, c=0.1, d=0.1)
    assert Multistate(fits, scale_starts={"b": "B", "c": "C", "d": "D"}).method == "simulation"


def test_histories_beyond_the_follow_up_of_a_cox_model_warn(lung):
    model = Multistate({("Alive", "Dead"): lexis.cox(lung, "age")})
    with pytest.warns(PredictionWarning, match="taken as 0"):
        model.simulate(AGE, 5000, 500, seed=1)


def test_a_long_horizon_is_exact_for_gompertz_and_an_absurd_one_is_refused():
    model, n = Multistate({("Alive", "Dead"): table_fit(1e-3, age=0.1)}), 40_000
    ages = model.simulate({"age": 0}, 3000, n, seed=1).data.lex_dur
    mean = model.time_in_state({"age": 0}, 150, states="Alive").estimate.item()
    assert abs(ages.mean() - mean) < 3.5 * ages.sem()
    with pytest.raises(lexis.LexisError, match="Alive -> Dead changes too much"):
        model.simulate({"age": 0}, 1e6, 10, seed=1)


def stratified_joint_cox():
    lx, options = illness_death("mgus2"), {"timescale": "tfe", "strata": ["lex_from", "sex"]}
    deaths = lexis.cox(
        lx, "age + since(tfr)", from_state=["Well", "Ill"], to_state="Dead", **options
    )
    return cox_fits(lx, "sex") | {("Well", "Dead"): deaths, ("Ill", "Dead"): deaths}


def laws_with_an_offset():
    lx = illness_death("mgus2").assign(extra=lambda d: d.age / 100)
    fits = fit_each(lx, "sex", offset="extra")
    ill = lexis.parametric(lx, "sex", law="weibull", timescale="tfr", from_state="Ill")
    return fits | {("Ill", "Dead"): ill}


@pytest.mark.parametrize("make", [stratified_joint_cox, laws_with_an_offset])
def test_histories_of_a_population_match_its_average(make):
    people = pd.DataFrame({"age": [50, 75, 60], "sex": ["F", "M", "M"], "extra": [0.0, 2, 1]})
    people = people.convert_dtypes(dtype_backend="pyarrow").set_axis([7, 7, 2])
    model, n = Multistate(make()), 12_000
    exact = wide(model.occupancy(times=[20, 80], population=people))
    found = shares(model.simulate(people, 80, n // 3, seed=1), [20, 80])
    assert (np.abs(found - exact) <= 3.5 * np.sqrt(exact * (1 - exact) / n)).all()
