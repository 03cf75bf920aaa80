"""Running products of many small matrices, in a few passes over whole arrays.

Nothing here inverts a matrix: a step at which everybody leaves a state has no inverse.
"""

import numpy as np

from lexis.numerics.arrays import Floats, Ints


def carry_forward(steps: Floats, added: Floats, *, both_sides: bool = False) -> Floats:
    """Every x[t] = x[t - 1] @ steps[t] + added[t], from x[0] = added[0].

    With `both_sides`, x[t] = steps[t].T @ x[t - 1] @ steps[t] + added[t], as for a covariance.
    """

    def advance(values: Floats, by: Floats) -> Floats:
        moved = multiply(values, by)
        return multiply(by.swapaxes(1, 2), moved) if both_sides else moved

    result = added.copy()
    if len(steps) > 1:
        # Merge neighbouring steps, solve that problem of half the size, and fill in the rest.
        even, odd = slice(0, len(steps) // 2 * 2, 2), slice(1, None, 2)
        result[odd] = carry_forward(
            multiply(steps[even], steps[odd]),
            advance(added[even], steps[odd]) + added[odd],
            both_sides=both_sides,
        )
        result[2::2] += advance(result[1:-1:2], steps[2::2])
    return result


def range_products(steps: Floats, begin: Ints, stop: Ints) -> Floats:
    """The product of steps[begin:stop] for each range; the identity for an empty one."""
    size = steps.shape[1]
    head = np.tile(np.eye(size), (len(begin), 1, 1))
    tail = head.copy()
    ranges = np.flatnonzero(begin < stop)
    begin, stop = begin[ranges], stop[ranges]
    while len(ranges):
        # Take off the ends that have no partner within the range, then merge the steps in pairs.
        lone = np.flatnonzero(begin & 1)
        head[ranges[lone]] = multiply(head.take(ranges[lone], 0), steps.take(begin[lone], 0))
        lone = np.flatnonzero(stop & 1)
        tail[ranges[lone]] = multiply(steps.take(stop[lone] - 1, 0), tail.take(ranges[lone], 0))
        begin, stop = (begin + 1) >> 1, stop >> 1
        steps = multiply(steps[:-1:2], steps[1::2])
        remaining = begin < stop
        ranges, begin, stop = ranges[remaining], begin[remaining], stop[remaining]
    return multiply(head, tail)


def multiply(left: Floats, right: Floats) -> Floats:
    return left * right if left.shape[-1] == 1 else left @ right
