"""What the Cox tests share: R's values, and the cohort that they are for."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lexis
from tests.cohorts import follow

R = json.loads((Path(__file__).parents[1] / "reference" / "cox.json").read_text())
COHORT = pd.DataFrame(R["cohort"])
FORMULA = "x + group"
NAMES = ["x", "group[T.b]", "group[T.c]"]
EVERYTHING = {"timescale": "tfe", "strata": "centre", "weights": "w", "offset": "shift"}

both_ties = pytest.mark.parametrize("ties", ["breslow", "efron"])


def agree(ours, theirs, rtol=1e-6):
    np.testing.assert_allclose(np.asarray(ours, dtype=float), theirs, rtol=rtol, atol=1e-10)


@cache
def full_fit(ties, formula=FORMULA, **changes):
    """With ties, late entry, strata, weights and an offset."""
    return lexis.cox(follow(COHORT), formula, ties=ties, **EVERYTHING | changes)


@cache
def changing_fit(ties):
    """The same persons, with a second record where x changes."""
    table = pd.DataFrame(R["changing"])
    table = table.merge(COHORT.drop(columns=["start", "stop", "dead", "x"]), on="id")
    lx = lexis.Lexis(
        table, entry={"tfe": "start"}, exit={"tfe": "stop"}, exit_state="dead", id="id"
    )
    return lexis.cox(lx, FORMULA, ties=ties, cluster="lex_id", **EVERYTHING)


def from_zero(table, time="time", event="dead"):
    return lexis.Lexis(pd.DataFrame(table), exit={"tfe": time}, exit_state=event)
