"""Gauss-Legendre rules, and the grids that they are applied on."""

from functools import cache

import numpy as np

from lexis.numerics.arrays import Floats


@cache
def gauss_rule(nodes: int) -> tuple[Floats, Floats]:
    """Nodes and weights on the interval from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def gauss_points(edges: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Nodes and weights, in order, for integrating from the first edge to the last."""
    points, weights = gauss_rule(nodes)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()


def subdivide(edges: Floats, parts: int, longest: float = np.inf) -> Floats:
    """Cut each interval into at least `parts` equal ones, none longer than `longest`."""
    widths = np.diff(edges)
    counts = np.maximum(parts, np.ceil(widths / longest - 1e-9)).astype(np.intp)
    interval = np.repeat(np.arange(len(widths)), counts)
    within = np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]
    return np.append(edges[interval] + widths[interval] * within / counts[interval], edges[-1])


def graded(smallest: float, largest: float, ratio: float) -> Floats:
    """Points that crowd towards 0, for integrands such as t ** -0.5 that are singular there."""
    if not 0 < smallest < largest:
        return np.empty(0)
    return largest / ratio ** np.arange(np.log(largest / smallest) / np.log(ratio))[::-1]
