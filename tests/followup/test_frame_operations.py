"""query, assign, merge, the summaries and to_counting_process."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from lexis import Lexis, LexisError
from lexis.errors import DataWarning


@pytest.fixture
def lx():
    table = pd.DataFrame({"t": [5, 3, 9], "d": [1, 0, 1], "g": ["a", None, "b"]})
    table["n"] = pd.array([1, None, 3], dtype="Int64")
    return Lexis(table, exit={"t": "t"}, exit_state="d", states={0: "Well", 1: "Dead"}).split(t=4)


def test_query_sees_the_callers_variables_and_keeps_the_breaks(lx):
    least = 2  # noqa: F841
    kept = lx.query("n > @least and t >= 4")
    assert kept.data[["lex_id", "t"]].to_dict("index") == {
        0: {"lex_id": 2, "t": 4},
        1: {"lex_id": 2, "t": 8},
    }
    assert (kept.breaks["t"].tolist(), kept.states) == ([0, 4, 8, 12], lx.states)


def test_assign(lx):
    data = lx.assign(one=1, arm="g", end=lambda d: d.t + d.lex_dur, late=lambda d: d.end > 4).data
    assert data.end.tolist() == [4, 5, 3, 4, 8, 9]
    assert data.iloc[1][["one", "arm", "late"]].tolist() == [1, "g", True]


def test_merge_keeps_every_record_in_order(lx):
    merged = lx.merge(pl.DataFrame({"lex_id": [2, 9, 0, 1], "z": [12, 19, 10, 11]}))
    assert merged.data.z.tolist() == [10, 10, 11, 12, 12, 12]
    pd.testing.assert_frame_equal(merged.data.drop(columns="z"), lx.data)


def test_a_missing_key_matches_nothing(lx):
    with pytest.warns(DataWarning, match=r"no row for 3 records with 1 event \(ids 0, 1\)"):
        merged = lx.merge(pd.DataFrame({"g": ["b", None], "z": [1, 2]}), on="g")
    np.testing.assert_array_equal(merged.data.z, [np.nan] * 3 + [1] * 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lx: lx.query("age > 1"), "'age' is not defined. The columns are"),
        (lambda lx: lx.query("t >"), "Query 't >'"),
        (lambda lx: lx.query("t.size_of > 1"), "Query 't.size_of > 1'"),
        (lambda lx: lx.query("t + 1"), "must be true or false"),
        (lambda lx: lx.assign(t=0), "'t' defines the follow-up"),
        (lambda lx: lx.assign(lex_to=0), "'lex_to' defines the follow-up"),
        (lambda lx: lx.assign(z=[1, 2, 3]), "the data have 6 rows"),
        (lambda lx: lx.merge(pd.DataFrame({"z": [1]})), "shares no column"),
        (lambda lx: lx.merge(pd.DataFrame({"z": [1]}), on="g"), "Unknown column 'g'"),
        (lambda lx: lx.merge(pd.DataFrame({"g": ["a"], "n": 1}), on="g"), "Both tables have 'n'"),
        (
            lambda lx: lx.merge(pd.DataFrame({"g": ["a", "a"], "z": 1})),
            "several rows for 'g' = 'a'",
        ),
        (lambda lx: lx.merge(pd.DataFrame({"lex_id": ["0"], "z": 1})), "give both one type"),
        (lambda lx: lx.summary(by="sex"), "Unknown column 'sex'"),
        (lambda lx: lx.to_counting_process("age"), "Unknown timescale 'age'"),
        (lambda lx: lx.to_counting_process(names=["a", "a", "b"]), "three different names"),
        (lambda lx: lx.to_counting_process(names=["a", "lex_id", "b"]), "three different names"),
    ],
)
def test_bad_input(lx, call, message):
    with pytest.raises(LexisError, match=message):
        call(lx)


def test_summaries(lx):
    assert lx.transitions().to_dict("index") == {"Well": {"Well": 4, "Dead": 2}}
    totals = {"records": 6, "events": 2, "person_time": 17, "persons": 3}
    assert lx.summary().to_dict("index") == {"Well": totals}
    by_group = lx.summary(by="g")
    assert by_group.index.names == ["g", "lex_from"]
    assert by_group.values.tolist() == [[2, 1, 5, 1], [3, 1, 9, 1], [1, 0, 3, 1]]
    assert lx.summary(by=["t"]).person_time.tolist() == [11, 5, 1]


def test_text_and_html(lx):
    lines = repr(lx).splitlines()
    assert lines[:2] == ["Lexis: 6 records of 3 persons", "t: 0 to 9, split at 4 breaks"]
    assert lines[-1].split() == ["Well", "4", "2", "6", "2", "17", "3"]
    page = (
        lx.rename_states({"Well": "<b>"}).cut({"Ill": 1}, new_scales={"Ill": "<i>"})._repr_html_()
    )
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert "<i>" not in page


def test_counting_process_makes_near_ties_exact():
    table = pd.DataFrame({"t0": [0, 0.1, 0.1 + 0.2], "y": [0.3, 0.2, 1], "d": [1, 1, 0]})
    found = Lexis(table, entry={"t": "t0"}, duration="y", exit_state="d").to_counting_process()
    assert list(found)[:4] == ["lex_id", "start", "stop", "event"]
    assert found.iloc[:, 1:4].values.tolist() == [[0, 0.3, 1], [0.1, 0.3, 1], [0.3, 1.3, 0]]


def test_counting_process_with_columns_of_those_names():
    table = pd.DataFrame({"start": [1], "stop": 5, "event": 1, "stop_original": "theirs"})
    lx = Lexis(table, entry={"t": "start"}, exit={"t": "stop"}, exit_state="event")
    assert sorted(lx.to_counting_process()) == sorted(lx.data), "equal columns are not doubled"
    split = lx.split(t=[3])
    with pytest.warns(DataWarning, match="named 'start_original', 'stop_original_', 'event_orig"):
        found = split.to_counting_process()
    assert found[["stop", "stop_original_", "stop_original"]].values.tolist()[0] == [3, 5, "theirs"]
    named = split.to_counting_process(names=("t0", "t1", "d"))
    assert named[["t0", "t1", "d"]].values.tolist() == [[1, 3, 0], [3, 5, 1]]
    pd.testing.assert_frame_equal(named.drop(columns=["t0", "t1", "d"]), split.data)


def test_counting_process_needs_one_complete_scale(lx):
    ill = lx.cut({"Ill": 6}, new_scales={"Ill": "ti"})
    with pytest.raises(LexisError, match="'ti' is missing in 5 rows"):
        ill.to_counting_process("ti")
    assert ill.query("ti >= 0").to_counting_process("ti").stop.tolist() == [2, 3]
    two = Lexis(lx.data[["d"]], entry={"t": 0, "age": 50}, duration=1, exit_state="d")
    with pytest.raises(LexisError, match="'t', 'age'. Choose one with timescale="):
        two.to_counting_process()


def test_totals_are_printed_as_a_fit_prints_them(lung):
    assert repr(lung).split()[-2] == "69,593"
    assert "<td>69,593</td>" in lung._repr_html_()
