"""Tables and reference rates as the input of Poisson models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lexis
from lexis.rates import add_reference_rates


@pytest.mark.parametrize(
    "formula", ["C(age) + sex", "ns(age, knots=[50, 70, 90]) + C(per) + sex", "age * sex + per"]
)
def test_a_fit_on_the_table_equals_the_fit_on_the_split(mgus, formula):
    # A table knows only the left edge of each band, so that is what the pieces must be given.
    split = {"age": [0, 60, 70, 80, 90], "per": [1950, 1980, 1990]}
    pieces = mgus.split(**split)
    banded = formula
    for scale, breaks in split.items():
        edges = np.array(breaks)[np.searchsorted(breaks, pieces.data[scale] + 1e-9) - 1]
        pieces = pieces.assign(**{f"{scale}_edge": edges})
        if f"C({scale})" not in formula:
            banded = banded.replace(scale, f"{scale}_edge")
    on_table = lexis.poisson(lexis.tabulate(mgus, "sex", split), formula)
    on_split = lexis.poisson(pieces, banded)
    assert_allclose(on_table.params, on_split.params, rtol=1e-7)
    assert_allclose(on_table.bse, on_split.bse, rtol=1e-7)


def test_the_smr_is_modelled_as_in_r(mgus, us, r_rates):
    known = mgus.query("mspike == mspike")
    table = lexis.smr(known, us, by=["sex", "mspike"])
    fits = [
        lexis.poisson(table, "sex + mspike", events="observed", person_time="expected"),
        lexis.poisson(add_reference_rates(known, us), "sex + mspike", offset="log_reference_rate"),
    ]
    for fit in fits:
        assert_allclose(fit.params, r_rates["smr_model"]["params"], rtol=1e-7)
        assert_allclose(fit.bse, r_rates["smr_model"]["bse"], rtol=1e-6)
