"""Inputs that have misled other tools."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis import errors
from tests.cohorts import follow, random_table

MODELS = {
    "cox": lambda lx, terms, **k: lexis.cox(lx, terms, timescale="tfe", ties="efron", **k),
    "factor": lambda lx, terms, **k: lexis.poisson(
        lx, f"C(tfe) + {terms}", split={"tfe": "events"}, **k
    ),
    "smooth": lambda lx, terms, **k: lexis.poisson(lx, f"ns(tfe, df=2) + {terms}", **k),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def assert_same_ratios(one, other, rtol=1e-8):
    assert_allclose(one.rate_ratios(), other.rate_ratios(), rtol=rtol)


@each_model
@pytest.mark.parametrize(
    ("unit", "origin"), [(365.25, 0), (1 / 365.25, 2000), (1e-6, 0), (0.1, 0.2)]
)
def test_units_and_origin(model, unit, origin):
    table = random_table(1)
    moved = table.assign(start=table.start * unit + origin, stop=table.stop * unit + origin)
    assert_same_ratios(model(follow(moved), "x + sex"), model(follow(table), "x + sex"), 1e-6)


@each_model
def test_row_order_and_a_repeated_index(model):
    table = random_table(2)
    shuffled = table.sample(frac=1, random_state=1).set_axis([7] * len(table))
    assert_same_ratios(model(follow(shuffled), "x + group"), model(follow(table), "x + group"))


@each_model
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object", "category"])
def test_column_types(model, backend):
    table = random_table(3).assign(flag=lambda d: d["shift"] > 0)
    if backend == "object":
        typed = table.astype(object)
    elif backend == "category":
        typed = table.assign(group=pd.Categorical(table.group, ["unused", "a", "b", "c"]))
        typed["sex"] = typed.sex.astype("category")
    else:
        typed = table.convert_dtypes(dtype_backend=backend)
    formula, options = "x + C(sex) + group + flag", {"weights": "w", "cluster": "family"}
    one, other = model(follow(typed), formula, **options), model(follow(table), formula, **options)
    pd.testing.assert_frame_equal(one.rate_ratios(), other.rate_ratios(), rtol=1e-9)


@each_model
@pytest.mark.parametrize("name", ["x", "group", "flag", "w", "shift", "family"])
def test_a_missing_value_takes_its_row_out_of_everything(model, name):
    table = random_table(4).assign(flag=lambda d: d["shift"] > 0).convert_dtypes()
    row = table.index[table.dead == 1][3]
    gappy = table.copy()
    gappy.loc[row, name] = pd.NA
    formula = "center(x) + ns(x, df=2):sex + group + flag"
    options = {"weights": "w", "offset": "shift", "cluster": "family"}
    with pytest.warns(errors.DataWarning, match=rf"Left out 1 row with 1 event \(rows {row}\)"):
        fit = model(follow(gappy), formula, **options)
    assert_same_ratios(fit, model(follow(table.drop(index=row)), formula, **options))
    assert "1 row with 1 event" in fit.summary().facts["Left out"]


def test_whole_weights_are_repeated_rows_and_zero_weights_none():
    table = random_table(5)
    table.loc[:4, "w"] = 0
    repeated = follow(table.loc[table.index.repeat(table.w)])
    weighted = lexis.poisson(follow(table), "ns(age, df=3) + x", weights="w")
    plain = lexis.poisson(repeated, "ns(age, df=3) + x")
    assert_allclose(weighted.params, plain.params, rtol=1e-9)
    assert_allclose(weighted.bse, plain.bse, rtol=1e-9)
    assert "5 rows" in weighted.summary().facts["Left out"]


def test_entry_at_an_event_time_is_not_at_risk():
    table = pd.DataFrame({"entry": [0, 0, 1], "exit": [1, 3, 3], "dead": [1, 0, 0]})
    lx = lexis.Lexis(table, entry={"t": "entry"}, exit={"t": "exit"}, exit_state="dead")
    assert lexis.cox(lx, "1").cumulative_hazard({"t": 0}, [1]).estimate.item() == pytest.approx(0.5)


def test_an_event_a_rounding_error_past_a_break_is_in_the_band_that_ends_there():
    table = pd.DataFrame({"time": [0.1 + 0.2, 0.5], "dead": [1, 1]})
    lx = lexis.Lexis(table, exit={"t": "time"}, exit_state="dead")
    rates = lexis.poisson(lx, "band(t, [0.3])").rate({"t": [0.1, 0.4]})
    assert_allclose(rates.estimate, [1 / 0.6, 1 / 0.2])


def test_a_chain_of_near_ties_longer_than_a_record_loses_no_event():
    step = 0.6e-10
    table = pd.DataFrame(
        {"entry": [0, 0, 0, 0.5, 0], "exit": [0.5, 0.5 + step, 0.5 + 2 * step, 0.5 + 3 * step, 1]}
    )
    lx = lexis.Lexis(table, entry={"t": "entry"}, exit={"t": "exit"}, exit_state=[1, 1, 1, 1, 0])
    assert lexis.cox(lx, "1").cumulative_hazard({"t": 0}, [1]).estimate.item() == pytest.approx(0.8)


@pytest.mark.parametrize("empty", ["a", "b"])
def test_a_group_without_events(empty):
    others = [group for group in "abc" if group != empty]
    counts = pd.DataFrame({"g": [*others, empty], "events": [4, 3, 0], "person_time": [10, 20, 30]})
    with pytest.warns(errors.EstimationWarning, match=f"no events where g is '{empty}'"):
        fit = lexis.poisson(counts, "g")
    assert not fit.converged
    assert fit.rate_ratios().loc["g[T.b]", ["lower", "upper", "p"]].isna().all()
    assert_allclose(fit.rate({"g": others})[["estimate", "se"]], [[0.4, 0.2], [0.15, 3**0.5 / 20]])
    none = fit.rate({"g": empty}).iloc[0]
    assert none.estimate == 0
    assert np.isnan([none.se, none.lower, none.upper]).all()
    ratio = fit.rate_ratio({"g": others[1]}, {"g": others[0]}).iloc[0]
    assert_allclose([ratio.estimate, ratio.se], [0.375, 0.375 * np.sqrt(1 / 4 + 1 / 3)])


@each_model
@pytest.mark.parametrize("size", [150, 6000])
def test_other_terms_are_unaffected_by_groups_without_events(model, size):
    table = random_table(6, size=size)
    table.loc[:5, ["group", "dead"]] = "0 rare", 0
    table.loc[6:9, ["group", "dead"]] = "z rare", 0
    with pytest.warns(errors.EstimationWarning, match="'0 rare', 'z rare'"):
        fit = model(follow(table), "x + group")
    without = model(follow(table[10:]), "x + group")
    assert_allclose(fit.rate_ratios().loc["x"], without.rate_ratios().loc["x"], rtol=1e-5)
    pair = {"group": "c"}, {"group": "a"}
    assert_allclose(
        fit.rate_ratio(*pair).iloc[:, 1:], without.rate_ratio(*pair).iloc[:, 1:], rtol=1e-5
    )
    assert np.isnan(fit.rate_ratio({"group": "z rare"}, {"group": "0 rare"}).estimate.item())


def test_a_fit_that_cannot_converge_raises(lung):
    with pytest.raises(errors.ConvergenceError, match="did not converge.*'time'.*monotone"):
        lexis.cox(
            lung.query("lex_id < 150").assign(time=lambda d: d.time + d.lex_id / 1e3),
            "time",
            ties="efron",
        )


@pytest.mark.parametrize("engine", ["auto", "statsmodels"])
def test_a_saturated_model_fits_without_a_warning(engine):
    counts = pd.DataFrame({"band": [0, 1, 2], "events": [3, 1, 7], "person_time": [10.0, 4.0, 2.0]})
    fit = lexis.poisson(counts, "0 + C(band)", engine=engine)
    assert_allclose(np.exp(fit.params), counts.events / counts.person_time)
    assert fit.rate_ratios().empty


def test_age_period_and_cohort():
    table = random_table(7).assign(per0=lambda d: 1990 + 5 * d.x.abs())
    table["cohort"] = table.per0 - table.age0
    lx = lexis.Lexis(
        table,
        entry={"age": "age0", "per": "per0"},
        duration=table.stop - table.start,
        exit_state="dead",
    )
    with pytest.warns(
        errors.EstimationWarning, match="aliased.*'cohort'.*'age', 'per' are then not determined"
    ):
        fit = lexis.poisson(lx, "age + per + cohort + sex")
    reduced = lexis.poisson(lx, "age + per + sex")
    assert np.isnan(fit.params["cohort"])
    assert_allclose(fit.params.dropna(), reduced.params, rtol=1e-7)
    assert_allclose(fit.bse.dropna(), reduced.bse, rtol=1e-7)
    assert fit.aic == pytest.approx(reduced.aic)
    possible = {"age": 50, "per": 1995, "cohort": 1945, "sex": 1}
    assert_allclose(fit.survival(possible, [2, 5]), reduced.survival(possible, [2, 5]), rtol=1e-7)
    with pytest.raises(errors.NotEstimableError, match="'cohort'"):
        fit.rate(possible | {"cohort": 1946})
    with pytest.raises(errors.NotEstimableError):
        fit.rate_ratio({"age": 60}, {"age": 50})
    with pytest.raises(errors.NotEstimableError):
        fit.delta_method(lambda b: b["age"])
    assert_allclose(fit.delta_method(lambda b: b["sex"]).se, reduced.bse["sex"], rtol=1e-7)


@each_model
def test_an_empty_cell_in_an_interaction(model):
    table = random_table(8, size=300).query("not (group == 'b' and sex == 1)")
    with pytest.warns(
        errors.EstimationWarning, match=r"Not estimable.*group\[T.b\]:C\(sex\)\[T.1\]"
    ):
        fit = model(follow(table), "group * C(sex)")
    cells = model(follow(table.assign(cell=table.group + table.sex.astype(str))), "cell")
    ratio = fit.rate_ratio({"group": "c", "sex": 1}, {"group": "b", "sex": 0})
    expected = cells.rate_ratio({"cell": "c1"}, {"cell": "b0"})
    assert_allclose(ratio[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-8)
    with pytest.raises(errors.NotEstimableError):
        fit.rate_ratio({"group": "b", "sex": 1}, {"group": "b", "sex": 0})


@each_model
def test_bad_scaling(model):
    table = random_table(9)
    table["year"], table["big"] = 1995 + np.arange(len(table)) % 11, 1e9 + table.x.round(2) * 128
    lx = follow(table)
    raw = model(lx, "year + I(year ** 2) + big * sex")
    centred = model(lx, "I(year - 2000) + I((year - 2000) ** 2) + I(big - 1e9) * sex")
    assert raw.llf == pytest.approx(centred.llf, abs=1e-6)
    profile = {"tfe": 0, "year": [1996, 2004], "big": 1e9 + 50, "sex": [0, 1]}
    assert_allclose(raw.survival(profile, [3]), centred.survival(profile, [3]), rtol=1e-6)
    assert_allclose(raw.bse["I(year ** 2)"], centred.bse["I((year - 2000) ** 2)"], rtol=1e-6)


def test_the_offset_holds_in_the_null_model():
    counts = pd.DataFrame({"events": [1, 1], "person_time": [1, 9], "x": [0, 1]})
    full = lexis.poisson(counts, "x")
    for null in (lexis.poisson(counts, "1"), full._refit(full._model.formula.with_terms([]))):
        assert null.rate().estimate.item() == pytest.approx(0.2)


def test_records_without_a_time_since_event_scale():
    table = random_table(10).assign(ill=lambda d: np.where(d.sex == 1, 1.0, np.nan))
    lx = lexis.Lexis(
        table,
        entry={"tfe": "start", "tfi": "ill"},
        exit={"tfe": "stop"},
        exit_state="dead",
        event_scales=["tfi"],
    )
    with pytest.warns(errors.DataWarning, match=r"'tfi'.*since\(scale\)"):
        lexis.poisson(lx, "tfi")
    fit = lexis.poisson(lx, "since(tfi)", split={"tfi": 1})
    explicit = lexis.poisson(lx.split(tfi=1).assign(z=lambda d: d.tfi.fillna(0)), "z")
    assert_allclose(fit.params, explicit.params, rtol=1e-10)
    continuous = lexis.poisson(lx, "since(tfi)")
    never = continuous.cumulative_hazard({"tfi": np.nan}, [3]).estimate.item()
    assert never == pytest.approx(3 * np.exp(continuous.params["Intercept"]))
    with pytest.raises(lexis.LexisError, match="whether 'tfi' has started"):
        continuous.survival({})


COUNTS = pd.DataFrame({"events": [1, 2, 0], "person_time": [1.0, 9.0, 0.0], "x": [0, 1, 2]})


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"events": [1, -2, 0]}, {}, r"'events'\) is negative in 1 row \(1\)"),
        ({"events": [1, 2, 1]}, {}, r"There are events, but person_time.* is 0, in 1 row \(2\)"),
        ({"person_time": [1, np.nan, 1]}, {}, r"is missing in 1 row \(1\)"),
        ({"events": 0}, {}, "no events to analyse"),
        ({"x": [0, np.inf, 1]}, {}, r"x is not a finite number where x is inf.*1 row \(1\)"),
        ({}, {"events": "event"}, "Did you mean 'events'"),
        ({}, {"split": {"x": 1}}, "split= does not apply to a table"),
        ({}, {"weights": [1, -1, 1]}, "weights is negative"),
        ({}, {"weights": [1, 1]}, "one value a row"),
        ({}, {"cluster": [1, 1, 1]}, "single value"),
        ({}, {"engine": "glum"}, "Unknown value of engine"),
        ({}, {"memory": "lots"}, "such as '2 GB'"),
    ],
)
def test_bad_tables_and_options(changes, options, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.poisson(COUNTS.assign(**changes), "x", **options)


def test_habits_from_glm_are_caught(lung):
    with pytest.raises(lexis.LexisError, match="would count twice"):
        lexis.poisson(lung, "age", offset=np.log(lung.data.lex_dur))
    with pytest.raises(lexis.LexisError, match="lex_dur is part of the outcome"):
        lexis.poisson(lung, "age + np.log(lex_dur)")
    with pytest.raises(lexis.LexisError, match="takes a Lexis object"):
        lexis.cox(lung.data, "age")
    with pytest.raises(lexis.LexisError, match="is follow-up that has been taken out"):
        lexis.poisson(lung.data, "age")


def test_several_transitions_or_timescales_must_be_chosen_among():
    table = random_table(11).assign(end=lambda d: np.where(d.dead, d.group, "well"))
    lx = lexis.Lexis(
        table, entry={"age": "age0"}, duration="stop", exit_state="end", entry_state="well"
    )
    with pytest.raises(lexis.LexisError, match="well -> a, well -> b, well -> c"):
        lexis.poisson(lx, "x")
    either = lexis.poisson(lx, "1", to_state=["a", "b"]).rate().estimate.item()
    assert either == pytest.approx(table.end.isin(["a", "b"]).sum() / table.stop.sum())
    with pytest.raises(lexis.LexisError, match="Choose one with timescale="):
        lexis.cox(follow(table), "x")


@each_model
def test_fractional_weights_ask_for_a_robust_covariance(model):
    lx = follow(random_table(12)).assign(w=lambda d: d.w / 4)
    with pytest.warns(errors.EstimationWarning, match="add cluster='lex_id'"):
        model(lx, "x", weights="w")
    assert "robust" in repr(model(lx, "x", weights="w", cluster="lex_id"))


def test_stacked_causes_in_strata_equal_separate_fits():
    table = random_table(13, size=400).assign(end=lambda d: d.dead * d.w.clip(1, 2).astype(int))
    lx = lexis.Lexis(
        table, exit={"t": "stop"}, exit_state="end", states={0: "Well", 1: "A", 2: "B"}
    )
    joint = lexis.cox(lx, "lex_to:(C(sex) + x)", to_state=["A", "B"], strata="lex_to")
    for cause in "AB":
        alone = lexis.cox(lx, "C(sex) + x", to_state=cause)
        assert_allclose(
            joint.params[[f"lex_to[{cause}]:{name}" for name in alone.params.index]], alone.params
        )
    assert "Competing" not in joint.summary().facts
    assert alone.summary().facts["Competing"].startswith("Well -> A, taken as censoring")


@each_model
def test_levels_that_differ_only_in_spelling_are_named(model):
    table = random_table(3)
    typed = follow(table.assign(kind=np.resize(["Male", "female", "male "], len(table))))
    with pytest.warns(errors.EstimationWarning, match="levels 'Male' and 'male ', which differ"):
        fit = model(typed, "kind")
    assert "differ only in case" in repr(fit)
    assert_same_ratios(model(typed, "C(kind, levels=['Male', 'female', 'male '])"), fit)
