"""Figures for files. They bypass pyplot, so they need no display whatever the user's backend."""

from typing import TYPE_CHECKING

import pandas as pd

import lexis
from lexis.plot.axes import restyle

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float, panels: int = 1) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    for ax in figure.subplots(1, panels, squeeze=False).flat:
        restyle(ax)
    return figure


def draw_curves(table: pd.DataFrame) -> "Figure":
    figure = new_figure(6.4, 4.2)
    lexis.plot.curves(table, ax=figure.axes[0])
    return figure


def draw_ratios(ratios: pd.DataFrame) -> "Figure":
    longest = max((len(str(name)) for name in ratios.index), default=0)
    figure = new_figure(5.5 + 0.09 * longest, 1.0 + 0.36 * len(ratios))
    lexis.plot.forest(ratios, ax=figure.axes[0])
    return figure
