"""Calendar time: dates as days since 1970, and as years of 365.25 days."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lexis.followup.columns import refuse_rows
from lexis.numerics.arrays import Floats

DAYS_PER_YEAR = 365.25
EPOCH_YEAR = 1970


def calendar_years(days: Floats) -> Floats:
    """Days since 1970 on the scale `per`."""
    return EPOCH_YEAR + days / DAYS_PER_YEAR


def read_days(
    columns: Mapping[str, pd.Series],
    dayfirst: bool | None = None,
    table: pd.DataFrame | None = None,
) -> dict[str, Floats]:
    """Columns of dates or decimal years as days since 1970, NaN where missing.

    The keys are what messages call the columns. `table` is where they came from.
    """
    days = {}
    for name, values in columns.items():
        if values.dtype.kind in "iuf":
            years = values.to_numpy(dtype=float, na_value=np.nan)
            problem = f"{name} is not a date or a decimal year"
            refuse_rows((years < 1000) | (years > 2500), values.index, problem, "Convert it.")
            days[name] = (years - EPOCH_YEAR) * DAYS_PER_YEAR
            continue
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
        unread = (dates.isna() & values.notna()).to_numpy()
        refuse_rows(unread, values.index, f"{name} is not a date", "Write it as 2000-01-31.")
        stamps = dates.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")
        days[name] = (stamps - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    return days
