"""Tables of events and person-time, and their comparison with a reference or a standard."""

from lexis.rates.direct import standardize
from lexis.rates.indirect import add_reference_rates, smr
from lexis.rates.tables import tabulate

__all__ = ["add_reference_rates", "smr", "standardize", "tabulate"]
