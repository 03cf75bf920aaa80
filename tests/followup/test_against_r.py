"""Splitting and cutting against survival and Epi; tests/reference/followup.R makes the values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lexis

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "followup.json").read_text())
STATES = ["lex_from", "lex_to"]


def follow(table, id, time, age):
    return lexis.Lexis(
        table.sample(frac=1, random_state=1),
        entry={"tfe": 0, "attained": age},
        exit={"tfe": time},
        exit_state="death",
        states={0: "Well", 1: "Dead"},
        id=id,
    )


def assert_agrees(lx, reference):
    data = lx.data.astype(dict.fromkeys(STATES, str)).sort_values(["lex_id", "tfe"])
    times = [*lx.timescales, "lex_dur"]
    records = pd.DataFrame(reference["records"])
    shown = data[data.lex_id.isin(records.lex_id)]
    assert (
        shown[["lex_id", *STATES]].values.tolist() == records[["lex_id", *STATES]].values.tolist()
    )
    np.testing.assert_allclose(shown[times], records[times].astype(float), rtol=1e-12, atol=1e-9)

    expected = pd.DataFrame(reference["totals"]).set_index(STATES).sort_index()
    measures = data.assign(records=1, id_time=data.lex_id * data.lex_dur)
    totals = measures.groupby(STATES)[list(expected)].sum()
    assert totals.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(totals, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "id", "time", "ill_time", "ill", "per_year", "ties"),
    [
        ("rotterdam", "pid", "dtime", "rtime", "recur", 365.25, 0.5),
        ("mgus2", "id", "futime", "ptime", "pstat", 12, 0.1),
    ],
)
def test_cut_agrees_with_cut_lexis(name, id, time, ill_time, ill, per_year, ties):
    table = lexis.datasets.load(name)
    table = table.assign(at=table[ill_time].where(table[ill] == 1), age0=table.age * per_year)
    cut = follow(table, id, time, "age0").cut(
        {"Ill": "at"}, "tfe", new_scales={"Ill": "tfi"}, split_states=True, ties=ties
    )
    assert_agrees(cut, REFERENCE[name])
    at_exit = cut.query(f"lex_from == 'Well' and lex_to == 'Ill' and lex_dur == {time}")
    assert [len(at_exit)] == REFERENCE[name]["ignored"], "the one difference from Epi"


def test_histories_agree_with_mcut_lexis():
    table = lexis.datasets.load("rotterdam")
    table = table.assign(
        age0=table.age * 365.25,
        ill=table.rtime.where((table.recur == 1) & (table.rtime < table.dtime)),
        other=(np.floor(table.dtime * (table.pid % 10) / 10) + 0.25).where(table.pid % 3 != 0),
    )
    cut = follow(table, "pid", "dtime", "age0").cut(
        {"Ill": "ill", "Other": "other"}, "tfe", {"Ill": "tfi", "Other": "tfo"}, history=True
    )
    assert_agrees(cut, REFERENCE["histories"])


def test_split_on_two_scales_agrees_with_split_lexis():
    table = lexis.datasets.load("mgus2").assign(years=lambda t: t.futime / 12)
    split = follow(table, "id", "years", "age").split(attained=10, tfe=[1, 5, 10])
    assert_agrees(split, REFERENCE["split_lexis"])


def test_split_agrees_with_surv_split(lung):
    pieces = lung.split(tfe=[30, 180, 365, 730]).to_counting_process()
    totals = pieces.groupby("start", as_index=False).agg(
        records=("event", "size"),
        events=("event", "sum"),
        time=("lex_dur", "sum"),
        ids=("lex_id", "sum"),
    )
    np.testing.assert_array_equal(totals, pd.DataFrame(REFERENCE["surv_split"]))
