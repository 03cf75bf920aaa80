"""Bands of time, which tables give by their left edges: where to draw them, and their names."""

from typing import Any

import numpy as np
import pandas as pd

from lexis.numerics.arrays import Floats
from lexis.plot.axes import literal


def band_middles(edges: Floats, breaks: Any) -> Floats:
    """The middle of each band; the last is taken to be as wide as the one before."""
    if len(breaks) < 2:
        return edges
    band = np.searchsorted(breaks, edges).clip(max=len(breaks) - 2)
    return edges + np.diff(breaks)[band] / 2


def band_name(value: Any, breaks: list[float] | None) -> str:
    """The range of a band. Without breaks, the value itself."""
    if pd.isna(value):
        return "missing"
    if not breaks:
        return literal(value)
    later = [edge for edge in breaks if edge > value]
    if value == -np.inf:
        return f"< {breaks[0]:g}"
    return f"{value:g}–{later[0]:g}" if later else f"{value:g}+"
