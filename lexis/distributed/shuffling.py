"""Bringing together the rows that share a person or a cluster. They go from worker to worker."""

from functools import partial
from itertools import pairwise
from math import ceil, log
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from lexis.distributed.column_types import concatenated
from lexis.distributed.partitions import Partitions, Step
from lexis.numerics.arrays import Ints

# More partitions than this are shuffled in rounds, lest each pair of them need a task.
MOST_TARGETS = 16


def regrouped(frames: Partitions[pd.DataFrame], column: Any) -> Partitions[pd.DataFrame]:
    """The same rows, in the order of their index, with each value of `column` in one partition.

    Dask's own shuffle passes frames through Arrow, which alters some column types.
    """
    if frames.gather(partial(_extent, column=column), _are_apart):
        return frames
    return frames.rearranged(partial(_shuffle, column=column))


def _extent(frame: pd.DataFrame, column: Any) -> list[tuple[Any, Any]] | None:
    """The least and greatest value, if there are any; None if the values have no order."""
    values = frame[column].dropna()
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.codes
    try:
        return [(values.min(), values.max())] if len(values) else []
    except TypeError:
        return None


def _are_apart(extents: list[Any]) -> bool:
    try:
        ranges = sorted(each for extent in extents for each in extent)
        return all(one[1] < other[0] for one, other in pairwise(ranges))
    except TypeError:
        return len(extents) == 1


def _shuffle(nodes: list[Delayed], column: Any) -> list[Delayed]:
    """Each round settles one digit, in base `targets`, of the partition that a row belongs in."""
    rounds = max(ceil(log(len(nodes), MOST_TARGETS) - 1e-9), 1)
    targets = ceil(len(nodes) ** (1 / rounds) - 1e-9)
    picks, join = [Step(itemgetter(digit)) for digit in range(targets)], Step(_join)
    for place in (targets**power for power in range(rounds)):
        deal = Step(partial(_deal, column=column, place=place, targets=targets))
        arriving: dict[int, list[Delayed]] = {}
        for k, node in enumerate(nodes):
            hands, others = deal(k, node), k - k // place % targets * place
            for digit, pick in enumerate(picks):
                arriving.setdefault(others + digit * place, []).append(pick(k, hands))
        nodes = [join(k, *arriving[k]) for k in sorted(arriving)]
    return nodes


def _deal(frame: pd.DataFrame, column: Any, place: int, targets: int) -> list[pd.DataFrame]:
    digit = _hashes(frame[column]) // place % targets
    return [frame[digit == target] for target in range(targets)]


def _join(*frames: pd.DataFrame) -> pd.DataFrame:
    return concatenated(frames).sort_index(kind="stable")


def _hashes(values: pd.Series) -> Ints:
    """Equal for equal values in every process, which Python's own hash of text is not."""
    codes, distinct = pd.factorize(values)
    keys = np.asarray(distinct)
    if keys.dtype.kind == "f":
        keys = keys + 0.0  # -0.0 equals 0.0.
    elif keys.dtype == object and pd.api.types.infer_dtype(keys) != "string":
        keys = np.array([_as_text(key) for key in keys], dtype=object)
    hashes = pd.util.hash_array(keys, categorize=False) >> np.uint64(1)
    return np.append(hashes.astype(np.int64), 0)[codes]


def _as_text(key: Any) -> str:
    """The same for 1 and 1.0."""
    try:
        return key if isinstance(key, str) else repr(float(key) + 0.0)
    except (TypeError, ValueError, OverflowError):
        return str(key)
