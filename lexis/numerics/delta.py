"""The delta method: quantities that carry their gradients, and the variances that follow.

A fit has a few coefficients, and perhaps a baseline with very many levels. The gradient in the
first is a dense matrix. That in the second is kept as running sums, never as times by levels.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from lexis.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Running:
    """Derivatives in the levels' log-rates that accumulate down the outputs.

    Output j has `scale[j]` times the sum of `amount` over the entries with `position <= j`, each
    in the log-rate of its `level`.
    """

    level: Ints
    amount: Floats
    position: Ints
    scale: Floats


@dataclass(frozen=True)
class Quantity:
    """Estimates with their gradients: a row of `gradient` for each, and `running` for a baseline.

    `unlimited` marks those at an edge, such as a rate of 0, where no limits can be given.
    """

    value: Floats
    gradient: Floats
    running: tuple[Running, ...]
    unlimited: Bools

    def apply(self, value: Floats, slope: Floats | float) -> "Quantity":
        """A function of each estimate, from its values and its derivatives."""
        slope = np.broadcast_to(slope, self.value.shape)
        running = tuple(replace(part, scale=part.scale * slope) for part in self.running)
        return Quantity(value, self.gradient * slope[:, None], running, self.unlimited)

    def __add__(self, other: "Quantity") -> "Quantity":
        return Quantity(
            self.value + other.value,
            self.gradient + other.gradient,
            self.running + other.running,
            self.unlimited | other.unlimited,
        )

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self + other.apply(-other.value, -1.0)

    def log(self) -> "Quantity":
        """The logarithm. Where the estimate is 0 it has no limits."""
        zero = self.value == 0
        with np.errstate(divide="ignore"):
            logged = self.apply(np.log(self.value), 1 / np.where(zero, np.inf, self.value))
        return replace(logged, unlimited=self.unlimited | zero)

    def exp(self) -> "Quantity":
        with np.errstate(over="ignore"):
            value = np.exp(self.value)
        return self.apply(value, np.where(np.isfinite(value), value, 0.0))

    def weighted_sum(self, weights: Floats) -> "Quantity":
        """One estimate: the sum of these, such as the integral of a curve."""
        running = []
        for part in self.running:
            later = np.append(np.cumsum((weights * part.scale)[::-1])[::-1], 0.0)
            amount = part.amount * later[part.position]
            running.append(Running(part.level, amount, np.zeros_like(part.position), np.ones(1)))
        return Quantity(
            np.array([weights @ self.value]),
            (weights @ self.gradient)[None],
            tuple(running),
            np.array([self.unlimited[weights != 0].all() and weights.any()]),
        )

    def level_gradients(self, levels: int, most: int) -> Iterator[tuple[slice, Floats]]:
        """The running part in full, for `most` outputs at a time."""
        reached = np.zeros((len(self.running), levels))
        for start in range(0, len(self.value), most):
            rows = slice(start, min(start + most, len(self.value)))
            total = np.zeros((rows.stop - start, levels))
            for part, before in zip(self.running, reached, strict=True):
                new = (part.position >= start) & (part.position < rows.stop)
                steps = np.zeros_like(total)
                np.add.at(steps, (part.position[new] - start, part.level[new]), part.amount[new])
                steps[0] += before
                np.cumsum(steps, axis=0, out=steps)
                before[:] = steps[-1]
                total += steps * part.scale[rows, None]
            yield rows, total


def separate_levels(level: Ints) -> Running:
    """Each output has derivative 1 in its own level's log-rate, and 0 in the others."""
    rows = np.arange(len(level))
    position = np.column_stack([rows, rows + 1]).ravel()
    return Running(
        np.repeat(level, 2), np.tile([1.0, -1.0], len(level)), position, np.ones(len(rows))
    )


class Joint(Protocol):
    """The covariance of quantities when the coefficients and levels are not independent."""

    def variance(self, quantity: Quantity) -> Floats: ...

    def covariance(self, quantity: Quantity) -> Floats: ...


@dataclass(frozen=True)
class Uncertainty:
    """The covariance of a fit: `root @ root.T` for coefficients, `level_variance` for a baseline.

    Clusters make the two depend on each other, and then `joint` gives the whole.
    """

    root: Floats
    level_variance: Floats | None = None
    joint: Joint | None = None

    def standard_error(self, quantity: Quantity) -> Floats:
        if quantity.running and self.joint is not None:
            variance = self.joint.variance(quantity)
        else:
            variance = np.sum((quantity.gradient @ self.root) ** 2, axis=1)
            for (i, a), (j, b) in combinations_with_replacement(enumerate(quantity.running), 2):
                assert self.level_variance is not None
                shared = _running_covariance(a, b, self.level_variance) * a.scale * b.scale
                variance += shared if i == j else 2 * shared
        se = np.sqrt(np.maximum(variance, 0.0))
        return np.where(quantity.unlimited | np.isnan(quantity.value), np.nan, se)


def _running_covariance(a: Running, b: Running, level_variance: Floats) -> Floats:
    """For each output, the sum over levels of a's total times b's total times the variance."""
    outputs = len(a.scale)
    if a is b:
        level, position, amounts = a.level, a.position, a.amount[None]
    else:
        level, position = np.append(a.level, b.level), np.append(a.position, b.position)
        amounts = np.zeros((2, len(level)))
        amounts[0, : len(a.level)], amounts[1, len(a.level) :] = a.amount, b.amount
    order = np.argsort(level * (outputs + 1) + position, kind="stable")
    level, position, amounts = level[order], position[order], amounts[:, order]
    before = np.cumsum(amounts, axis=1) - amounts
    opens = np.diff(level, prepend=-1) != 0
    before -= before[:, opens][:, np.cumsum(opens) - 1]
    growth = amounts[0] * amounts[-1] + amounts[0] * before[-1] + before[0] * amounts[-1]
    return np.cumsum(np.bincount(position, growth * level_variance[level], outputs + 1)[:outputs])


def central_difference(function: Callable[[float], Floats], step: float) -> Floats:
    """The derivative at 0, with an error of the fourth order in `step`."""
    near, far = function(step) - function(-step), function(2 * step) - function(-2 * step)
    return (8 * near - far) / (12 * step)
