"""The infinitesimal jackknife: variances as sums over clusters of squared influences.

A curve p[t] = p[t - 1] @ T[t] moves with the weight of a record through its event, and through
the risk sets that it is in. A cluster's influence at step t can be written A[t] - W[t] @ R[t]:

- R[t] has a row for each state: the effect of having been at risk in it at every step so far;
- W[t] is the cluster's weight at risk in each state;
- A[t] jumps when one of its records begins or ends, and is carried along by T in between.

Sums of products of A and W over clusters then follow recursions of their own, so the cost is
that of a sort, and no table of clusters by times is ever made.
"""

from dataclasses import dataclass

import numpy as np

from lexis.numerics.arrays import Floats, Ints
from lexis.numerics.matrix_products import carry_forward, multiply, range_products


@dataclass(frozen=True)
class Influences:
    """Each record's part in a curve whose step 0 is its origin.

    The record is at risk in `state` after step `first`, up to and including step `last`. `at_exit`
    is the effect of its event on the curve, for each unit of `weight`, and `at_origin` its effect
    on where the curve begins.
    """

    cluster: Ints
    weight: Floats
    state: Ints
    first: Ints
    last: Ints
    at_exit: Floats
    at_origin: Floats | None = None


def curve_variance(steps: Floats, drift: Floats, records: Influences) -> Floats:
    """The variance of each component of a curve, at each step.

    `drift[t, j]` is what the curve loses at step t for each unit of weight at risk in state j.
    """
    response = carry_forward(steps, drift)
    cluster, step, jump, joined = _changes(records, response)
    continues = np.diff(cluster, prepend=-1) == 0
    earlier = np.where(continues, np.roll(step, 1), step)
    carried = range_products(steps, earlier + 1, step + 1)
    carried[~continues] = 0
    a_after = carry_forward(carried, jump[:, None, :])[:, 0]
    # A cluster leaves with the weight that it brought, so the running sum restarts by itself.
    w_after = np.cumsum(joined, axis=0)
    a_before, w_before = a_after - jump, w_after - joined

    def change_of_products(old: Floats, change: Floats, new: Floats, other: Floats) -> Floats:
        """By step, the summed change in x'y, from x before, its change, y after and its change."""
        total = np.empty((len(steps), old.shape[1], new.shape[1]))
        for i, j in np.ndindex(*total.shape[1:]):
            terms = change[:, i] * new[:, j] + old[:, i] * other[:, j]
            total[:, i, j] = np.bincount(step, terms, len(steps))
        return total

    aa = carry_forward(steps, change_of_products(a_before, jump, a_after, jump), both_sides=True)
    wa = carry_forward(steps, change_of_products(w_before, joined, a_after, jump))
    ww = np.cumsum(change_of_products(w_before, joined, w_after, joined), axis=0)
    cross = (response * (multiply(ww, response) - 2 * wa)).sum(axis=1)
    return np.maximum(np.diagonal(aa, axis1=1, axis2=2) + cross, 0.0)


def _changes(records: Influences, response: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """In order of cluster and step: the cluster, the step, and the jumps of its A and W."""
    weight, state = records.weight[:, None], records.state
    joins = weight * np.eye(response.shape[1])[state]
    step = [records.first, records.last]
    jump = [
        weight * response[records.first, state],
        weight * (records.at_exit - response[records.last, state]),
    ]
    joined = [joins, -joins]
    if records.at_origin is not None:
        step.append(np.zeros_like(records.first))
        jump.append(weight * records.at_origin)
        joined.append(np.zeros_like(joins))
    key = np.concatenate([records.cluster * len(response) + part for part in step])
    order = np.argsort(key, kind="stable")
    key = key[order]
    starts = np.flatnonzero(np.diff(key, prepend=-1))
    jumps = np.add.reduceat(np.concatenate(jump)[order], starts)
    joinings = np.add.reduceat(np.concatenate(joined)[order], starts)
    # Where one piece of a split record ends and the next begins, nothing changes.
    real = jumps.any(axis=1) | joinings.any(axis=1)
    cluster, steps = np.divmod(key[starts[real]], len(response))
    return cluster, steps, jumps[real], joinings[real]


def summed_drift(drift: Floats, first: Ints, last: Ints) -> Floats:
    """For each record, the sum of `drift` over the steps `first` to `last - 1`."""
    running = np.concatenate([[0.0], np.cumsum(drift)])
    return running[last] - running[first]
