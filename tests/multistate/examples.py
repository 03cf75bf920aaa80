"""Follow-up and models that the tests of multistate models share."""

from functools import cache

import numpy as np
import pandas as pd

import lexis

YEAR = {"rotterdam": 365, "mgus2": 12}
ILLNESS_DEATH = [("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")]


@cache
def illness_death(name="rotterdam", rows=None):
    """On the scales tfe and tfr, with the time of illness in the column `onset`."""
    table = lexis.datasets.load(name).iloc[:rows]
    end, at, ill = {
        "rotterdam": ("dtime", "rtime", "recur"),
        "mgus2": ("futime", "ptime", "pstat"),
    }[name]
    table["onset"] = table[at].where(table[ill] == 1)
    lx = lexis.Lexis(table, exit={"tfe": end}, exit_state="death", states={0: "Well", 1: "Dead"})
    return lx.cut({"Ill": "onset"}, new_scales={"Ill": "tfr"}, ties=0.5)


def fit_each(lx, formulas, fitter=lexis.poisson, pairs=ILLNESS_DEATH, **options):
    formulas = [formulas] * len(pairs) if isinstance(formulas, str) else formulas
    return {
        (a, b): fitter(lx, formula, from_state=a, to_state=b, **options)
        for (a, b), formula in zip(pairs, formulas, strict=True)
    }


def cox_fits(lx, formula, last="tfe", **options):
    fits = fit_each(lx, formula, lexis.cox, ILLNESS_DEATH[:2], timescale="tfe", **options)
    return fits | fit_each(lx, formula, lexis.cox, ILLNESS_DEATH[2:], timescale=last, **options)


@cache
def smooth_fits(last="ns(tfr, df=3) + tfe + age"):
    return fit_each(illness_death(), ["ns(tfe, df=3) + age", "tfe + age", last])


def table_fit(rate, **slopes):
    """A fit whose log-rate is exactly log(rate) plus each slope times its timescale."""
    table = pd.DataFrame(
        np.vstack([np.zeros(len(slopes)), np.eye(len(slopes))]) * 1e-3, columns=list(slopes)
    )
    table["events"] = 1e9
    table["person_time"] = (
        1e9 / rate / np.exp(table[list(slopes)].to_numpy() @ list(slopes.values()))
    )
    return lexis.poisson(table, " + ".join(slopes) or "1", timescales=list(slopes))


def constant_fit(events, person_time):
    return lexis.poisson(pd.DataFrame({"events": [events], "person_time": [person_time]}), "1")


def wide(table, column="estimate"):
    """Times by states."""
    return table[column].to_numpy().reshape(-1, table.state.nunique())


def shares(lx, times):
    """The share of simulated histories in each state at each time."""
    data = lx.data
    end = (data.groupby("lex_id").lex_dur.cumsum()).to_numpy()
    first = data.drop_duplicates("lex_id").lex_from.value_counts(sort=False)
    rows = []
    for time in times:
        done = data[end <= time + 1e-7]
        moves = done.lex_to.value_counts(sort=False) - done.lex_from.value_counts(sort=False)
        rows.append((first + moves) / first.sum())
    return np.array(rows)
