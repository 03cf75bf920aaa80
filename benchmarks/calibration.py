"""How often 95% limits hold the truth, in seeded cohorts: python -m benchmarks.calibration"""

import argparse
import os
import warnings
from functools import cache
from multiprocessing import get_context

import numpy as np
import pandas as pd
from tqdm import tqdm

import lexis
from benchmarks import illness_death as truth
from benchmarks.tables import row

TIME, HORIZON = 5.0, 8.0
EXPOSED, UNEXPOSED = {"t": 0, "x": 1, "z": 0}, {"t": 0, "x": 0, "z": 0}
ILLNESS, DEATH, LATER_DEATH = ("Well", "Ill"), ("Well", "Dead"), ("Ill", "Dead")


def _free_of_illness(t, x):
    return np.exp(-truth.ILLNESS.cumulative(t, x))


@cache
def true_values() -> dict[str, float]:
    def lifetime(x):
        return truth.area(truth.well, HORIZON, x) + truth.area(truth.ill, HORIZON, x)

    return {
        "Rate ratio": np.exp(truth.ILLNESS.effect),
        "Rate": truth.ILLNESS.rate(TIME, 1),
        "Cumulative hazard": truth.ILLNESS.cumulative(TIME, 1),
        "Survival": _free_of_illness(TIME, 1),
        "Survival difference": _free_of_illness(TIME, 1) - _free_of_illness(TIME, 0),
        "Restricted mean": truth.area(_free_of_illness, HORIZON, 1),
        "Cumulative incidence": truth.incidence(TIME, 1),
        "Occupancy of Ill": truth.ill(TIME, 1),
        "Time in Ill": truth.area(truth.ill, HORIZON, 1),
        "Years of life lost": lifetime(0) - lifetime(1),
    }


def estimates(lx: lexis.Lexis) -> dict[tuple[str, str], pd.DataFrame]:
    """One row with limits for each quantity and way of estimating it."""

    def fit(model, formula, transition, **options):
        return model(lx, formula, from_state=transition[0], to_state=transition[1], **options)

    spline = {
        ILLNESS: fit(lexis.poisson, "ns(t, df=3) + x + z", ILLNESS),
        DEATH: fit(lexis.poisson, "ns(t, df=2) + x", DEATH),
        LATER_DEATH: fit(lexis.poisson, "ns(u, df=2) + x", LATER_DEATH),
    }
    fits = {
        "Poisson spline": spline[ILLNESS],
        "Cox": fit(lexis.cox, "x + z", ILLNESS),
        "Cox, robust": fit(lexis.cox, "x + z", ILLNESS, cluster="lex_id"),
        "Gompertz": fit(lexis.parametric, "x + z", ILLNESS, law="gompertz"),
    }
    found = {}
    for name, each in fits.items():
        found["Rate ratio", name] = each.rate_ratios().loc[["x"]]
        if "Cox" not in name:
            found["Rate", name] = each.rate(EXPOSED | {"t": TIME})
        found["Cumulative hazard", name] = each.cumulative_hazard(EXPOSED, TIME)
        found["Survival", name] = each.survival(EXPOSED, TIME)
        found["Survival difference", name] = each.curve_difference(EXPOSED, UNEXPOSED, TIME)
        found["Restricted mean", name] = each.restricted_mean(EXPOSED, HORIZON)

    first_events = lx.query("x == 1 and lex_from == 'Well'")
    cause = {"to_state": "Ill", "competing": "censor"}
    found["Survival", "Kaplan-Meier"] = lexis.kaplan_meier(first_events, times=[TIME], **cause)
    found["Restricted mean", "Kaplan-Meier"] = lexis.restricted_mean(
        first_events, horizon=HORIZON, **cause
    )
    incidences = {
        "Poisson spline": lexis.cumulative_incidence(
            [spline[ILLNESS], spline[DEATH]], EXPOSED, TIME
        ),
        "Cox": lexis.cumulative_incidence([fits["Cox"], fit(lexis.cox, "x", DEATH)], EXPOSED, TIME),
        "Aalen-Johansen": lexis.aalen_johansen(first_events, times=[TIME]),
    }
    for name, table in incidences.items():
        found["Cumulative incidence", name] = table[table["state"] == "Ill"]

    model = lexis.Multistate(spline)
    found["Occupancy of Ill", "Poisson spline"] = model.occupancy(EXPOSED, TIME, states="Ill")
    found["Time in Ill", "Poisson spline"] = model.time_in_state(EXPOSED, HORIZON, states="Ill")
    lost = model.time_in_state(EXPOSED, HORIZON, reference=UNEXPOSED, states="Dead")
    found["Years of life lost", "Poisson spline"] = lost
    return found


def one_cohort(job: tuple[int, int]) -> tuple[int, dict[tuple[str, str], bool]]:
    """The number of illnesses, and which limits cover. Missing limits count as a miss."""
    lx = truth.cohort(*job)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lexis.LexisWarning)
        found = estimates(lx)
    covers = {
        key: bool(table["lower"].item() <= true_values()[key[0]] <= table["upper"].item())
        for key, table in found.items()
    }
    return int(lx.transitions().loc[ILLNESS]), covers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=2000)
    parser.add_argument("--persons", type=int, nargs="+", default=[120, 480, 2400])
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers already use every core

    coverage = {}
    with get_context("spawn").Pool() as pool:
        for persons in options.persons:
            jobs = [(persons, seed) for seed in range(options.cohorts)]
            results = tqdm(
                pool.imap(one_cohort, jobs, 20), total=len(jobs), disable=None, leave=False
            )
            events, covers = zip(*results, strict=True)
            coverage[f"{np.mean(events):,.0f} events"] = 100 * pd.DataFrame(covers).mean()

    table = pd.DataFrame(coverage)
    print(row(["Quantity", "Estimated by", *table.columns]))
    print("|---|---|" + "--:|" * len(table.columns))
    for quantity in true_values():
        for (name, method), shares in table.iterrows():
            if name == quantity:
                print(row([quantity, method, *(f"{share:.1f}" for share in shares)]))


if __name__ == "__main__":
    main()
