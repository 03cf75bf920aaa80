import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.errors import EstimationWarning, FormulaError, TooLargeError
from tests.cohorts import follow, random_table

TABLE = random_table(1).assign(events=lambda d: d.dead, person_time=lambda d: d.stop - d.start)
LX = follow(TABLE)
SEXES = TABLE.sex.to_numpy()


def design(formula, table=TABLE):
    glm = lexis.poisson(table, formula).to_statsmodels().model
    return pd.DataFrame(glm.exog, columns=glm.exog_names)


@pytest.mark.parametrize(
    "formula",
    [
        "~ x + group",
        "group * C(sex) * x",
        "0 + group:x + C(sex)",
        "group:C(sex)",
        "(x + sex + w) ** 2 - x:w",
        "group / x",
        "C(group, Treatment('b')) + C(w, Poly) + C(sex, Sum)",
        "C(group, levels=['c', 'a', 'b']) + I(x > 0)",
        "center(x) + standardize(age0):C(sex) + np.log(w)",
        "bs(x, df=4):group + cr(age0, df=3, constraints='center')",
        "I(x - x.mean()) + I(age0 > age0.median()) + group.isin(['a'])",
    ],
)
def test_columns_and_names_are_patsys(formula):
    expected = patsy.dmatrix(formula, TABLE, return_type="dataframe")
    pd.testing.assert_frame_equal(design(formula), expected, atol=1e-12)


def test_ns_is_the_natural_spline_through_its_coefficients():
    knots = [-1.5, -0.2, 0.1, 1.4]
    fit = lexis.poisson(TABLE, "ns(x, knots=knots)")
    log_rates = np.log(fit.rate({"x": knots}).estimate.to_numpy())
    assert_allclose(log_rates[1:] - log_rates[0], fit.params.iloc[1:])

    def cube(knot):
        return (np.maximum(TABLE.x - knot, 0) ** 3 - np.maximum(TABLE.x - knots[-1], 0) ** 3) / (
            knots[-1] - knot
        )

    textbook = TABLE.assign(a=cube(knots[0]) - cube(knots[2]), b=cube(knots[1]) - cube(knots[2]))
    assert fit.llf == pytest.approx(lexis.poisson(textbook, "x + a + b").llf, rel=1e-12)
    referred = lexis.poisson(TABLE, "ns(x, knots=knots, ref=0.7)")
    assert np.exp(referred.params["Intercept"]) == pytest.approx(
        fit.rate({"x": 0.7}).estimate.item()
    )


@pytest.mark.parametrize("data", [LX, LX.split(tfe=1)], ids=["whole", "split"])
def test_df_puts_knots_at_quantiles_among_the_events(data):
    cases, shares = TABLE[TABLE.dead == 1], [1 / 8, 3 / 8, 5 / 8, 7 / 8]
    knots = lexis.poisson(data, "ns(tfe, df=3) + ns(x, df=3)").knots
    assert_allclose(knots["ns(tfe, df=3)"], np.quantile(cases.stop, shares))
    assert_allclose(knots["ns(x, df=3)"], np.quantile(cases.x, shares))


def test_heaped_values_still_get_distinct_knots():
    fit = lexis.poisson(TABLE.assign(nodes=np.maximum(TABLE.x - 0.8, 0)), "ns(nodes, df=3)")
    assert (np.diff(fit.knots["ns(nodes, df=3)"]) > 0).all()


def test_spline_fp_and_band():
    x, age = TABLE.x.to_numpy(), TABLE.age0.to_numpy()
    hinges = [x + 1, (x + 1) ** 2, np.maximum(x + 1, 0) ** 2, np.maximum(x - 1, 0) ** 2]
    assert_allclose(design("0 + spline(x, [1, -1], 2)").T, hinges)
    assert_allclose(
        design("0 + fp(age0, [0, -0.5, -0.5])").T, [np.log(age), age**-0.5, age**-0.5 * np.log(age)]
    )
    bands = design("0 + band(age0, [60, 50, 50])")
    assert [name.split(")")[1] for name in bands] == ["[-inf]", "[50.0]", "[60.0]"]
    assert_allclose(bands.T, [age < 50, (age >= 50) & (age < 60), age >= 60])


def test_late_entry_adds_no_levels_to_a_timescale_factor():
    fit = lexis.poisson(LX.split(age=10), "C(age)")
    assert list(fit.params.index) == [f"C(age)[{edge}.0]" for edge in (40, 50, 60, 70)]


def test_what_was_learned_is_frozen_and_pickles():
    kn = [-1.0, 0.0, 1.0]
    fit = lexis.poisson(LX, "ns(x, knots=kn) + center(w) + I(age0 - np.mean(age0)) + bs(tfe, df=3)")
    profiles = pd.DataFrame({"x": [0.3, 2], "w": [1, 3], "age0": [50, 60], "tfe": [1, 5]})
    before = fit.rate(profiles)
    kn[0] = -3.0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).rate(profiles), before)
    assert_allclose(fit.rate(profiles[1:]), before[1:])


def test_a_column_wins_over_a_variable_and_our_terms_over_both():
    x, C, ns = 3, 2, None  # noqa: F841 (in scope for the formula)
    table = TABLE.assign(band=TABLE.sex)
    assert len(lexis.poisson(table, "ns(x, df=C) + C(band)").params) == 4


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("ph.ecog", "ph.ecog"),
        ("body mass", "body mass"),
        ("âge_µg", "âge_µg"),
        ("âge", "a\u0302ge"),
        ("weight (kg)", "`weight (kg)`"),
        ("it's 1 + 1", 'Q("it\'s 1 + 1")'),
        ("class", "`class`"),
    ],
)
def test_unusual_names(name, written):
    fit = lexis.poisson(TABLE.rename(columns={"x": name}), f"ns({written}, df=2) + sex:{written}")
    plain = lexis.poisson(TABLE, "ns(x, df=2) + sex:x")
    assert_allclose(fit.rate({name: 0.5, "sex": 1}), plain.rate({"x": 0.5, "sex": 1}))


def test_names_and_values_in_the_data_are_never_run():
    trap = "1 / 0"
    lx = follow(TABLE.assign(**{trap: TABLE.group.replace("a", trap)}))
    assert_allclose(
        lexis.cox(lx, "x", timescale="tfe", strata=trap).params,
        lexis.cox(lx, "x", timescale="tfe", strata="group").params,
    )


def test_whole_numbers_do_not_overflow():
    whole = TABLE.assign(years=TABLE.age0.astype("int8"), big=TABLE.w.astype(int) * 10**7)
    real, formula = whole.astype({"years": float, "big": float}), "I(years * years) + I(big ** 3)"
    assert_allclose(lexis.poisson(whole, formula).params, lexis.poisson(real, formula).params)


def test_booleans_add_up():
    assert_allclose(design("0 + I((x > 0) + (sex == 1))").iloc[:, 0], (TABLE.x > 0) * 1 + TABLE.sex)


def test_a_factor_with_one_level_is_named():
    with pytest.warns(EstimationWarning, match="group has the single level 'a'"):
        lexis.poisson(LX.query("group == 'a'"), "x + group")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("dead ~ x", "left-hand side"),
        ("", "give text"),
        ("0", "no terms"),
        ("x +", "Cannot read the formula"),
        ("x y", "Cannot read the term"),
        ("grop", "Unknown column 'grop'. Did you mean 'group'"),
        ("ph.ecog", "Unknown column 'ph.ecog'"),
        ("type", "Unknown column 'type'"),
        ("TABLE.x", "uses no column of the data"),
        ("Ns(x, df=3)", "Unknown function 'Ns'. Did you mean 'ns'"),
        ("I(x ^ 2)", "not a power"),
        ("x + x ** 2", r"write I\(x \*\* 2\)"),
        ("x + strata(group)", "strata= of cox"),
        ("I(x * SEXES)", "SEXES has a value for each row, add it with assign"),
        ("ns(x)", "either knots=.* or df="),
        ("ns(x, 4)", "write df=4"),
        ("ns(x, knots=[1])", "at least 2 distinct"),
        ("ns(x, dof=3)", r"Write ns\(x, knots, df, ref\)"),
        ("ns(sex, df=3)", "only 2 distinct values"),
        ("ns(group, df=2)", "one column of numbers"),
        ("ns(x, knots=w)", "knots must not be a column"),
        ("spline(x, [0], 4)", "give 1, 2 or 3"),
        ("C(tfe)", "has not been split"),
        ("C(w, Treatment(0))", "reference 0 is not a level"),
        ("C(group, Treatment('z'))", r"levels \['a', 'b', 'c'\]"),
        ("pd.qcut(x, 3)", "depends on the other rows"),
        ("x.rank()", "depends on the other rows"),
        ("np.log(x)", r"not a finite number where x is -.*See \d+ rows"),
        ("x.nothing()", "cannot be evaluated: AttributeError"),
    ],
)
def test_mistakes(formula, message):
    with pytest.raises(lexis.LexisError, match=message):
        lexis.poisson(LX, formula)


def test_columns_that_cannot_be_meant():
    with pytest.raises(
        lexis.LexisError, match=r"text that looks like numbers \(not numbers: '\.'\)"
    ):
        lexis.poisson(LX.assign(x=[".", *TABLE.x.astype(str)[1:]]), "x")
    with pytest.raises(lexis.LexisError, match="holds dates"):
        lexis.poisson(LX.assign(day=pd.Timestamp("2000-01-01")), "day")
    with pytest.raises(TooLargeError, match="22,500 coefficients"):
        lexis.poisson(LX, "C(x):C(age0)")
    with pytest.raises(FormulaError, match="outermost"):
        lexis.poisson(LX, "I(C(sex))")
