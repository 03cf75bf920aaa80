import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from patsy import cr
from scipy.optimize import minimize
from scipy.stats import poisson

from lexis import LexisError
from lexis.actuarial import (
    graduate_by_formula,
    graduate_by_spline,
    graduate_by_standard,
    graduate_by_whittaker,
)
from lexis.errors import ConvergenceError, NotEstimableError
from tests.actuarial.experiences import experience, gompertz, makeham, standard

STANDARD = standard(makeham)


def by_standard(relation):
    return partial(graduate_by_standard, standard=STANDARD, relation=relation)


def gm23(x):
    return 0.004 - 4e-5 * x + np.exp(-14 + 0.2 * x - 0.0007 * x**2)


LAWS = {
    "gompertz": (gompertz, graduate_by_formula, [-10, 0.09]),
    "makeham": (makeham, partial(graduate_by_formula, law="makeham"), [0.002, -10, 0.09]),
    "gm23": (gm23, partial(graduate_by_formula, law=(2, 3)), [0.004, -4e-5, -14, 0.2, -0.0007]),
    "line": (lambda x: 0.001 * x - 0.03, partial(graduate_by_formula, law=(2, 0)), [-0.03, 0.001]),
    "multiple": (lambda x: 0.8 * makeham(x), by_standard("multiple"), [0.8]),
    "linear": (lambda x: 0.001 + 0.8 * makeham(x), by_standard("linear"), [0.001, 0.8]),
    "shift": (lambda x: makeham(x - 3.3), by_standard("shift"), [-3.3]),
    "spline": (gompertz, partial(graduate_by_spline, knots=[40, 60, 90]), [-6.4, -4.6, -1.9]),
}


def glm(table, design):
    offset = np.log(table.central_exposure)
    return sm.GLM(table.deaths, design, sm.families.Poisson(), offset=offset).fit(tol=1e-13)


@pytest.mark.parametrize("birthday", ["last", "nearest", "next"])
@pytest.mark.parametrize("name", LAWS)
def test_expected_deaths_give_back_the_law(name, birthday):
    force, graduate, truth = LAWS[name]
    fit = pickle.loads(pickle.dumps(graduate(experience(force, birthday=birthday)[::-1])))
    assert_allclose(fit.params, truth, rtol=1e-5)
    rates = fit.rates()
    assert_allclose(rates.mu, force(rates.mu_age), rtol=1e-6)


@pytest.mark.parametrize("name", LAWS)
def test_simulated_deaths_recover_the_law_with_the_stated_errors(name):
    force, graduate, truth = LAWS[name]
    fits = [graduate(experience(force, seed, years=1e6)) for seed in range(40)]
    z = np.array([(fit.params - truth) / fit.bse for fit in fits])
    assert np.abs(z.mean(axis=0)).max() < 3.3 / np.sqrt(40)
    assert_allclose(z.std(axis=0), 1, atol=3.3 / np.sqrt(80))


def test_a_log_polynomial_is_a_glm():
    table = experience(makeham, 1)
    fit, wanted = graduate_by_formula(table, (0, 3)), glm(table, np.vander(table.mu_age, 3, True))
    assert_allclose(fit.params, wanted.params, rtol=1e-7)
    assert_allclose(fit.cov_params(), wanted.cov_params(), rtol=1e-6)
    assert_allclose(fit.conf_int(0.1), wanted.conf_int(0.1), rtol=1e-6)
    assert_allclose([fit.llf, fit.aic], [wanted.llf, wanted.aic])


def test_a_spline_is_a_glm_with_its_limits():
    table = experience(makeham, 2)
    design = np.asarray(cr(table.mu_age, knots=np.linspace(40.5, 89.5, 5)[1:-1]))
    wanted = glm(table, design).get_prediction(design, offset=0).summary_frame()
    rates = graduate_by_spline(table).rates()
    assert_allclose(rates[["mu", "mu_lower", "mu_upper"]], wanted.iloc[:, [0, 2, 3]], rtol=1e-7)
    assert_allclose(rates.q_upper, 1 - np.exp(-rates.mu_upper))


def test_makeham_agrees_with_a_general_optimiser():
    table = experience(makeham, 3)

    def loss(p):
        mu = p[0] / 1000 + np.exp(p[1] + p[2] * (table.mu_age - 70) / 10)
        return -poisson.logpmf(table.deaths, table.central_exposure * mu).sum()

    best = minimize(loss, [2, -3.7, 0.9], method="Nelder-Mead", options={"xatol": 1e-8})
    fit = graduate_by_formula(table, "makeham")
    assert_allclose(fit.llf, -best.fun, atol=1e-7)
    assert_allclose(fit.params[["a0", "b1"]], best.x[[0, 2]] / [1000, 10], rtol=1e-5)


def test_q_rate_and_mu_describe_the_same_standard():
    table, ages = experience(gompertz, 4, birthday="nearest"), np.arange(20, 111)
    central = gompertz(ages + 0.5)
    closed = np.append(1 - np.exp(-central[:-1]), 1)
    ratio = table.deaths.sum() / (table.central_exposure @ gompertz(table.age))
    for column in ({"mu": gompertz(ages)}, {"rate": central}, {"q": closed}):
        fit = graduate_by_standard(table, pd.DataFrame({"age": ages, **column})[::-1])
        assert_allclose([fit.params.b, fit.bse.b], [ratio, ratio / np.sqrt(table.deaths.sum())])


@pytest.mark.parametrize("order", [1, 2, 3])
def test_whittaker_solves_its_equations_and_fills_gaps(order):
    table = experience(makeham, 5).query("age != 60")
    fit = graduate_by_whittaker(table, order=order, smoothing=300)
    full = table.set_index("age").reindex(range(40, 90), fill_value=0)
    differences = np.diff(np.eye(50), order, axis=0)
    penalty, expected = (
        300 * differences.T @ differences,
        full.central_exposure * fit.rates().mu.array,
    )
    assert_allclose(full.deaths - expected, penalty @ fit.params, atol=1e-6)
    covariance = np.linalg.inv(np.diag(expected) + penalty)
    assert_allclose(fit.cov_params(), covariance, atol=1e-10)
    assert_allclose(fit.df, np.diag(covariance) @ expected)


def test_whittaker_runs_from_crude_rates_to_gompertz():
    table = experience(makeham, 6)
    loose, stiff = (graduate_by_whittaker(table, smoothing=s) for s in (1e-7, 1e14))
    assert_allclose(loose.rates().mu, table.deaths / table.central_exposure, rtol=1e-6)
    assert_allclose(stiff.rates(), graduate_by_formula(table).rates(), rtol=1e-6)


def test_whittaker_chooses_the_greatest_marginal_likelihood():
    def hump(x):
        return makeham(x) + 0.01 * np.exp(-(((x - 52) / 4) ** 2))

    table = experience(hump, 7)

    def evidence(smoothing):
        fit = graduate_by_whittaker(table, smoothing=smoothing)
        volume = np.linalg.slogdet(fit.cov_params())[1] + 48 * np.log(smoothing)
        return fit.llf + (volume - smoothing * np.sum(np.diff(fit.params, 2) ** 2)) / 2

    fit = graduate_by_whittaker(table)
    assert evidence(fit.smoothing) > max(evidence(fit.smoothing * k) for k in (0.01, 0.9, 1.1, 100))
    rates = fit.rates()
    assert (
        np.mean((rates.mu_lower < hump(rates.mu_age)) & (hump(rates.mu_age) < rates.mu_upper)) > 0.9
    )
    assert_allclose(graduate_by_whittaker(experience(gompertz)).df, 2, atol=0.01)


def test_sparse_deaths():
    table = experience(gompertz, 8, ages=range(20, 100), years=30.0)
    for fit in (
        graduate_by_formula(table),
        graduate_by_whittaker(table),
        graduate_by_spline(table, 3),
    ):
        assert_allclose(fit.deviations().expected.sum(), table.deaths.sum())


def test_no_rates_are_invented_beyond_what_a_graduation_defines():
    table = experience(gompertz)
    for fit, age in [
        (graduate_by_whittaker(table, smoothing=1), 90),
        (graduate_by_standard(table, STANDARD), 111),
        (LAWS["line"][1](experience(LAWS["line"][0])), 20),
    ]:
        with pytest.raises(NotEstimableError, match=f"no positive rate at ages {age}"):
            fit.rates([60, age])


def test_a_fit_without_a_maximum_is_refused():
    table = experience(gompertz)
    with pytest.raises(ConvergenceError, match="fewer parameters"):
        graduate_by_formula(table.assign(deaths=(table.age == 89) * 5))
    with pytest.raises(ConvergenceError, match="fewer parameters"):
        graduate_by_formula(table.assign(deaths=table.deaths * (table.age > 60)), "makeham")
    with pytest.raises(ConvergenceError, match="too few for the best shift"):
        graduate_by_standard(table, standard(lambda x: gompertz(x + 9), range(38, 93)), "shift")


@pytest.mark.parametrize(
    ("graduate", "message"),
    [
        (lambda t: graduate_by_formula(t, "perks"), "give 'gompertz', 'makeham'"),
        (lambda t: graduate_by_formula(t, (1, 1)), "two constants"),
        (lambda t: graduate_by_formula(t[:2], "makeham"), "3 parameters, but .* 2 ages"),
        (lambda t: graduate_by_formula(pd.concat([t, t[:1]])), r"\(age=40\). Graduate one group"),
        (lambda t: graduate_by_formula(t.assign(deaths=0)), "no deaths"),
        (lambda t: graduate_by_spline(t, 1), "from 2 distinct knots"),
        (lambda t: graduate_by_whittaker(t, smoothing=0), "positive number"),
        (lambda t: graduate_by_whittaker(t[:2]), "more than 2 ages"),
        (lambda t: graduate_by_standard(t, STANDARD[23:]), r"no rate in 2 cells \(age=40; age=41"),
        (lambda t: graduate_by_standard(t, STANDARD.drop(30)), r"year older in 1 cell \(age=49\)"),
        (lambda t: graduate_by_standard(t, STANDARD.iloc[[0, 0]]), r"rows for 1 cell \(age=20\)"),
    ],
)
def test_bad_input(graduate, message):
    with pytest.raises(LexisError, match=message):
        graduate(experience(gompertz))


def test_says_what_was_graduated():
    fit = graduate_by_formula(experience(makeham, 1), "makeham")
    for text in (repr(fit), fit._repr_html_()):
        assert all(part in text for part in ("Makeham", "250,000.0 years at ages 40 to 89", "b1"))
