"""Calls on several states that look right, and would give a wrong number without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import errors


@pytest.fixture(scope="module")
def uncut():
    rng = np.random.default_rng(5)
    years = rng.uniform(1, 10, 400)
    onset = np.where(rng.random(400) < 0.5, years * rng.uniform(0.1, 0.9, 400), np.nan)
    table = pd.DataFrame({"years": years, "onset": onset, "dead": rng.random(400) < 0.6})
    return lexis.Lexis(
        table,
        entry={"tfe": 0, "age": rng.uniform(50, 70, 400)},
        duration="years",
        exit_state="dead",
        states={False: "Well", True: "Dead"},
    )


@pytest.fixture(scope="module")
def ill(uncut):
    return uncut.cut({"Ill": "onset"}, "tfe", new_scales={"Ill": "tfi"})


@pytest.fixture(scope="module")
def fits(ill):
    pairs = [("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")]
    return {(a, b): lexis.poisson(ill, "1", from_state=a, to_state=b) for a, b in pairs}


def test_deaths_of_the_well_from_follow_up_that_was_not_cut(uncut, fits):
    with pytest.warns(errors.DataWarning, match="without the state 'Ill'"):
        lexis.Multistate(fits | {("Well", "Dead"): lexis.poisson(uncut, "1")})


def test_follow_up_that_is_censored_at_the_other_event_will_do(uncut, fits):
    table = uncut.data
    censored = lexis.Lexis(
        table[[]],
        exit={"tfe": table.onset.fillna(table.years)},
        exit_state=table.dead & table.onset.isna(),
        states={False: "Well", True: "Dead"},
    )
    mixed = lexis.Multistate(fits | {("Well", "Dead"): lexis.poisson(censored, "1")})
    expected = lexis.Multistate(fits).occupancy({}, 5).set_index("state").estimate
    assert_allclose(mixed.occupancy({}, 5).set_index("state").estimate[expected.index], expected)


@pytest.mark.parametrize("origins", [None, ["Well", "Ill"]])
def test_a_split_state_no_longer_holds_every_death(uncut, origins):
    parted = uncut.cut({"Ill": "onset"}, "tfe", split_states=True)
    with pytest.warns(errors.DataWarning, match=r"do not include Ill -> Dead\(Ill\)"):
        lexis.poisson(parted, "1", from_state=origins, to_state="Dead")
    with pytest.warns(errors.DataWarning, match=r"do not include Ill -> Dead\(Ill\)"):
        lexis.tabulate(parted, from_state=origins, to_state="Dead")
    both = lexis.tabulate(parted, from_state=["Well", "Ill"], to_state=["Dead", "Dead(Ill)"])
    assert_allclose(both.rate, lexis.tabulate(uncut).rate)
    each = lexis.tabulate(parted, "lex_to", from_state=["Well", "Ill"]).set_index("lex_to")
    assert each.events[["Dead", "Dead(Ill)"]].sum() == both.events[0]


def test_a_state_in_which_nobody_happened_to_die(ill):
    group = ill.query("not (dead and onset > 0)")
    with pytest.warns(errors.DataWarning, match="Time in 'Ill' is left out"):
        lexis.tabulate(group, to_state="Dead")
    whole = lexis.tabulate(group, from_state=["Well", "Ill"], to_state="Dead")
    assert_allclose(whole.person_time, group.data.lex_dur.sum())


def test_times_since_entry_read_as_ages(uncut):
    with pytest.warns(errors.DataWarning, match="before entry, and none after it"):
        uncut.cut({"Ill": "onset"}, "age")
    visits = pd.DataFrame({"lex_id": np.repeat(range(30), 2), "time": [0, 0.5] * 30, "bp": 120})
    with pytest.warns(errors.DataWarning, match="Every measurement is from before entry"):
        uncut.add_covariates(visits, "age")
    assert len(uncut.add_covariates(visits, "tfe")) == len(uncut) + 30


def test_a_table_remembers_which_state_starts_its_scale(ill, fits):
    bands = {"split": {"tfi": [0, 1, 3]}}
    table = lexis.tabulate(ill, from_state="Ill", **bands)
    from_table = lexis.poisson(table, "C(tfi)")
    from_records = lexis.poisson(ill, "C(tfi)", from_state="Ill", **bands)
    one, other = (
        lexis.Multistate(fits | {("Ill", "Dead"): fit}).occupancy({}, 4)
        for fit in (from_table, from_records)
    )
    assert_allclose(one.estimate, other.estimate)
    by_table = {
        (a, b): lexis.poisson(lexis.tabulate(ill, from_state=a, to_state=b), "1") for a, b in fits
    }
    model = lexis.Multistate(by_table | {("Ill", "Dead"): from_table})
    assert_allclose(model.occupancy({}, 4).estimate, other.estimate)


def test_a_column_made_from_a_band_of_a_table(ill, fits):
    table = lexis.tabulate(ill, from_state="Ill", split={"age": 5})
    fit = lexis.poisson(table.assign(middle=table.age + 2.5), "middle", timescales="age")
    with pytest.warns(errors.PredictionWarning, match="'middle' changes with 'age'"):
        lexis.Multistate(fits | {("Ill", "Dead"): fit})


def test_records_are_not_persons(ill, fits):
    with pytest.warns(errors.PredictionWarning, match="several rows for one lex_id"):
        lexis.Multistate(fits).occupancy({}, 5, population=ill.data.drop(columns="lex_to"))
