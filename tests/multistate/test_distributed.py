import pandas as pd
import pytest

import lexis
from lexis.errors import DataWarning
from tests.cohorts import random_table
from tests.distributed.examples import both


def test_distributed_records_are_judged_where_they_are(monkeypatch):
    table = random_table(1, ties=False)
    table["onset"] = ((table.start + table.stop) / 2).where(table.sex == 1)
    _, spread = both(table, 40, 90)
    lx = spread.cut({"Ill": "onset"}, timescale="tfe")
    formulas = {(0, "Ill"): "x", (0, 1): "x", ("Ill", 1): "onset"}
    fits = {
        (a, b): lexis.poisson(lx, f, from_state=a, to_state=b) for (a, b), f in formulas.items()
    }
    held, brought = type(fits["Ill", 1]._cohort.held), []

    def spy(method):
        def watched(*arguments):
            result = method(*arguments)
            brought.extend(result)
            return result

        return watched

    for name in ("map", "gather"):
        monkeypatch.setattr(held, name, spy(getattr(held, name)))
    with pytest.warns(DataWarning, match="'onset' seems to encode the time of entering 'Ill'"):
        lexis.Multistate(fits)
    assert brought
    assert not any(isinstance(each, pd.DataFrame) for each in brought)
