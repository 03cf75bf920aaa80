import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lexis
from lexis.plot.diagnostic_figures import cox_snell, schoenfeld
from tests.cohorts import follow, random_cohort, random_table


@pytest.fixture(scope="module")
def fit(lung):
    return lexis.cox(lung, "age + C(sex)")


def test_a_straight_smooth_is_least_squares_with_its_band():
    lx = random_cohort(0)
    fit = lexis.cox(lx, "x", timescale="tfe", weights="w")
    ax = schoenfeld(fit, transform="identity", df=1)
    residuals = fit.residuals("scaled_schoenfeld")
    weight = lx.data["w"][residuals.index]
    line = sm.WLS(residuals["x"], sm.add_constant(residuals["lex_time"]), weight).fit()
    grid, smooth = ax.lines[0].get_data()
    np.testing.assert_allclose(smooth, line.predict(sm.add_constant(grid)), rtol=1e-9)
    start = np.array([1, grid[0]])
    se = fit.bse["x"] * np.sqrt(weight.sum() * start @ line.normalized_cov_params @ start)
    band = ax.collections[1].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == grid[0], 1]) == pytest.approx(2 * 1.959964 * se)
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == sorted(residuals["x"])
    assert ax.lines[1].get_ydata()[0] == fit.params["x"]


def test_ticks_show_times_on_the_kaplan_meier_scale(fit, lung):
    ax = schoenfeld(fit, "age")
    times = [float(label.get_text()) for label in ax.get_xticklabels()]
    survival = lexis.kaplan_meier(lung, times=times)["estimate"]
    np.testing.assert_allclose(ax.get_xticks(), 1 - survival, atol=0.02)
    assert len(times) == 7


def test_the_log_transform_has_a_log_axis(fit):
    ax = schoenfeld(fit, "age", transform="log", points=False)
    assert (ax.get_xscale(), len(ax.collections)) == ("log", 1)
    assert ax.lines[0].get_xdata()[[0, -1]] == pytest.approx([5, 883])


def test_two_event_times_give_a_line():
    table = pd.DataFrame({"time": [1, 1, 2, 2, 3], "dead": [1, 1, 1, 0, 0], "x": [1, 0, 2, 3, 0]})
    ax = schoenfeld(lexis.cox(lexis.Lexis(table, exit={"t": "time"}, exit_state="dead"), "x"))
    np.testing.assert_allclose(np.diff(ax.lines[0].get_ydata(), 2), 0, atol=1e-12)


def test_cox_snell_is_nelson_aalen_of_each_persons_residual():
    table = random_table(1, ties=False)
    fit = lexis.poisson(follow(table).split(age=2), "tfe + x", weights="w")
    table["residual"] = fit.residuals("cox_snell", by_person=True).to_numpy()
    residual, total = cox_snell(fit).lines[0].get_data()
    lx = lexis.Lexis(table, exit={"r": "residual"}, exit_state="dead")
    assert len(residual) == 1 + table["dead"].sum()
    np.testing.assert_allclose(
        total, lexis.nelson_aalen(lx, times=residual, weights="w")["estimate"]
    )


def test_cox_snell_residuals_without_covariates_lie_on_the_diagonal(lung):
    residual, total = cox_snell(lexis.cox(lung, "1")).lines[0].get_data()
    np.testing.assert_allclose(total, residual, rtol=1e-10)


def test_cox_snell_starts_again_after_each_event():
    # One person: events at 1 and 4, a break in the record at 2, and the end at 6.
    table = pd.DataFrame({"id": 1, "a": [4, 0, 2, 1], "b": [6, 1, 4, 2]})
    table = table.assign(origin=["two", "none", "one", "one"], to=["two", "one", "two", "one"])
    options = {"entry_state": "origin", "exit_state": "to", "id": "id"}
    lx = lexis.Lexis(table, entry={"t": "a"}, exit={"t": "b"}, **options)
    fit = lexis.poisson(lx, "1", from_state=["none", "one"], to_state=["one", "two"])
    # The time in the last state is not at risk, which leaves spells of 1 and 3 at a rate of 1/2.
    np.testing.assert_allclose(cox_snell(fit).lines[0].get_data(), [[0, 0.5, 1.5], [0, 0.5, 1.5]])


def test_refusals(fit, lung):
    with pytest.raises(lexis.LexisError, match="Name the coefficient to draw"):
        schoenfeld(fit)
    with pytest.raises(lexis.LexisError, match="Unknown coefficient 'sex'"):
        schoenfeld(fit, "sex")
    with pytest.raises(lexis.LexisError, match="df is 0"):
        schoenfeld(fit, "age", df=0)
    with pytest.raises(lexis.LexisError, match="not a PoissonFit"):
        schoenfeld(lexis.poisson(lung, "age"))
    with pytest.raises(lexis.LexisError, match="no times to event"):
        cox_snell(lexis.poisson(pd.DataFrame({"events": [1], "person_time": [2]}), "1"))
