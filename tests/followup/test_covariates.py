import numpy as np
import pandas as pd
import pytest

import lexis
from lexis.errors import DataError, DataWarning
from tests.cohorts import follow, random_table


@pytest.fixture
def two():
    return lexis.Lexis(pd.DataFrame({"t": [10, 6], "d": [1, 0]}), exit={"t": "t"}, exit_state="d")


def measured(time, lex_id=0, **values):
    return pd.DataFrame({"lex_id": lex_id, "time": time, **values})


def test_a_measurement_holds_until_the_next(two):
    table = measured([12, -1, 4, -2, 10], bp=[5, 2, 3, 1, 4])
    data = two.add_covariates(table).data
    np.testing.assert_array_equal(
        data[["lex_id", "t", "lex_dur", "lex_to", "bp"]].astype(float),
        [[0, 0, 4, 0, 2], [0, 4, 6, 1, 3], [1, 0, 6, 0, np.nan]],
    )


def test_a_missing_value_leaves_the_last_in_force(two):
    table = measured([2, 4, 4, 6], a=[1, None, 3, None], b=[None, 7, None, None])
    data = two.add_covariates(table).query("lex_id == 0").data
    expected = [[0, np.nan, np.nan], [2, 1, np.nan], [4, 3, 7]]
    np.testing.assert_array_equal(data[["t", "a", "b"]], expected)


@pytest.mark.parametrize("dtype", ["Int64", "string", "category", "boolean", "double[pyarrow]"])
def test_column_types_are_kept(two, dtype):
    values = pd.Series([1, 0]).astype(dtype)
    added = two.add_covariates(measured([2, 4], v=values)).data.v
    assert added.dtype == values.dtype
    assert added.isna().tolist() == [True, False, False, True]
    assert added.dropna().tolist() == values.tolist()


def test_booleans_stay_booleans_where_some_are_missing(two):
    assert two.add_covariates(measured([2], v=True)).data.v.dtype == "boolean"


def test_states_and_time_since_scales_carry_on(two):
    ill = two.cut({"Ill": [3, None]}, new_scales={"Ill": "ti"})
    data = ill.add_covariates(measured([2], v=1.0), "ti").data
    assert data.lex_to.tolist() == ["Ill", "Ill", 1, 0]
    np.testing.assert_array_equal(data[["t", "ti", "v"]].iloc[2], [5, 2, 1])
    with pytest.warns(DataWarning, match=r"1 measurement .* never have the timescale 'ti'.*\(1\)"):
        ill.add_covariates(measured(2, [0, 1], v=1.0), "ti")


def test_dates():
    table = pd.DataFrame({"d": [1]})
    lx = lexis.Lexis.from_dates(table, entry="2000-01-01", exit="2001-01-01", exit_state="d")
    data = lx.add_covariates(measured(["2000-01-01", "2000-02-01"], v=[1, 2]), "per").data
    np.testing.assert_allclose(data.lex_dur * 365.25, [31, 335], rtol=1e-10)
    assert data.v.tolist() == [1, 2]


def test_equal_measurements_may_repeat(two):
    assert len(two.add_covariates(measured([0.3, 0.1 + 0.2], v=1))) == 3


def test_warnings(two):
    with pytest.warns(DataWarning, match="1 measurement of persons who are not .* ids 9"):
        two.add_covariates(measured(2, [0, 9], v=1))
    with pytest.warns(DataWarning, match="new columns are empty"):
        assert two.add_covariates(measured([2000], v=1)).data.v.isna().all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (measured([2, 2], v=[1, 2]), r"different values of 'v' .* 2 rows \(0, 1\)"),
        (measured([2]), "only lex_id and time"),
        (measured([2], d=1), "has 'd' already"),
        (measured([2, None], v=1), r"is missing in 1 row \(1\)"),
        (measured([2], lex_id="0", v=1), "No lex_id of the table"),
        (pd.DataFrame({"lex_id": [0], "when": 2}), "Unknown column 'time'"),
    ],
)
def test_bad_tables(two, table, message):
    with pytest.raises(DataError, match=message):
        two.add_covariates(table)


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_merge_asof_and_commutes_with_split(seed):
    rng, lx = np.random.default_rng(seed), follow(random_table(seed))
    table = measured(rng.integers(-4, 40, 500) / 4, rng.integers(0, 150, 500), v=rng.random(500))
    table = table.drop_duplicates(["lex_id", "time"])
    added = lx.add_covariates(table, "tfe").split(tfe=0.25)
    other = lx.split(tfe=0.25).add_covariates(table, "tfe")
    pd.testing.assert_frame_equal(added.data, other.data, rtol=1e-13)
    expected = pd.merge_asof(
        lx.split(tfe=0.25).data.sort_values("tfe"),
        table.sort_values("time"),
        left_on="tfe",
        right_on="time",
        by="lex_id",
    ).sort_values(["lex_id", "tfe"], ignore_index=True)
    pd.testing.assert_frame_equal(added.data, expected.drop(columns="time"), rtol=1e-13)
