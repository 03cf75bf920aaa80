"""Events and person-time by group and band, without holding the split."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lexis.followup.breaks import left_edges
from lexis.followup.pieces import Pieces
from lexis.followup.splitting import whole_records
from lexis.numerics.arrays import Bools, Floats, Ints
from lexis.numerics.times import band_ending, band_starting, distinct_times
from lexis.progress import progress

# Working columns, named so that they cannot be the user's.
TIME = "lex_dur "
_BATCH = 131_072
_MOST_CORNERS = 1_000_000


def cell_sums(
    records: pd.DataFrame,
    by: Sequence[Any],
    breaks: Mapping[str, Floats],
    tolerance: float,
    events: Mapping[str, Bools],
) -> Iterator[pd.DataFrame]:
    """Frames of the `by` columns, each scale's band, `TIME`, and a count for each of `events`.

    There is at least one frame, and a cell may be in several. A band is given by its left edge,
    and is missing where the scale is.
    """
    covariates = records[list(by)]
    whole = whole_records(records, list(breaks))
    if not len(whole):
        none = dict.fromkeys([*breaks, TIME, *events], np.empty(0))
        yield pd.concat([covariates, pd.DataFrame(none)], axis=1)
        return
    group = _label(len(whole), (pd.factorize(values)[0] + 1 for _, values in covariates.items()))[0]
    route, member = _label(len(whole), [group, *_route_codes(whole, breaks, tolerance)])
    travellers = np.bincount(route)
    ended = {name: np.bincount(route, flags) for name, flags in events.items()}
    group = group[member]

    def mean(values: Floats) -> Floats:
        # About one member, so that equal times stay exactly equal however many there are.
        base = values[member]
        return base + np.bincount(route, values - base[route]) / travellers

    start = {scale: mean(values) for scale, values in whole.start.items()}
    routes = Pieces(np.arange(len(member)), start, mean(whole.duration))
    batches = routes.batches(breaks, tolerance, _BATCH)
    with progress("Tabulating", len(batches)) as bar:
        for batch in batches:
            pieces = routes[batch].split(breaks, tolerance)
            bands = {s: _band(breaks[s], times, tolerance) for s, times in pieces.start.items()}
            cell, piece = _label(len(pieces), [group[pieces.record], *bands.values()])
            columns = {s: np.append(left_edges(breaks[s]), np.nan)[bands[s][piece]] for s in bands}
            columns[TIME] = np.bincount(cell, pieces.duration * travellers[pieces.record])
            last = cell[pieces.ends_record()]
            for name, counts in ended.items():
                columns[name] = np.bincount(last, counts[batch], minlength=len(piece))
            keys = covariates.take(member[pieces.record[piece]]).reset_index(drop=True)
            yield pd.concat([keys, pd.DataFrame(columns)], axis=1)
            bar.advance()


def band_labels(breaks: Floats, starts: Floats, tolerance: float) -> Floats:
    """The left edge of the band that follow-up is in just after each time, if it is known."""
    return np.append(left_edges(breaks), np.nan)[_band(breaks, starts, tolerance)]


def _band(breaks: Floats, starts: Floats, tolerance: float) -> Ints:
    """Band numbers, with one past the last for a missing time."""
    return band_starting(breaks, starts, tolerance) + np.isnan(starts)


def _route_codes(whole: Pieces, breaks: Mapping[str, Floats], tolerance: float) -> Iterator[Ints]:
    """Codes that are all equal only for records that pass through the same cells.

    Among such records, the time in each cell is linear in the entry times and the duration. Their
    mean record therefore stands for them all, exactly, and it alone needs splitting.
    """
    for scale, cuts in breaks.items():
        yield _band(cuts, whole.start[scale], tolerance)
        yield band_ending(cuts, whole.start[scale] + whole.duration, tolerance)
    for one, other in combinations(breaks, 2):
        if len(breaks[one]) * len(breaks[other]) > _MOST_CORNERS:
            yield whole.record
            return
        # The gap between two scales decides on which side a life line passes each grid corner.
        corners = distinct_times(np.subtract.outer(breaks[one], breaks[other]).ravel(), tolerance)
        gap = whole.start[one] - whole.start[other]
        side = band_starting(corners, gap, tolerance)
        yield 2 * side + (gap - left_edges(corners)[side] <= tolerance)


def _label(size: int, codes: Iterable[Ints]) -> tuple[Ints, Ints]:
    """A number from 0 for each row's combination of codes, and one row that has each number."""
    key, bound = np.zeros(size, dtype=np.int64), 1
    for code in codes:
        levels = int(code.max()) + 1
        if bound * levels >= 2**63:
            key, bound = pd.factorize(key)[0], size
        key *= levels
        key += code
        bound *= levels
    # In order, so that similar records share a batch and the searches among breaks stay short.
    label, distinct = pd.factorize(key, sort=True)
    member = np.empty(len(distinct), dtype=np.intp)
    member[label] = np.arange(size)
    return label, member
