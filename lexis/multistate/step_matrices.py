"""The transition matrix of each step, and its derivative in each rate's hazard in that step."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lexis.multistate.steps import limit_jumps
from lexis.numerics.arrays import Bools, Floats, Ints

_GENTLE = 0.25
_ERROR = 1e-13
_STEPS_IN_CACHE = 4096


class StepMatrices:
    """A step is exp(A) for the rates that run through it, then I + J for the jumps at its end.

    `amounts` has a row for each rate, which moves from `origins` to `targets` among `size` states.
    With `lengths`, as many states again add up the time spent in the first ones.
    """

    def __init__(
        self,
        amounts: Floats,
        origins: Ints,
        targets: Ints,
        is_jump: Bools,
        size: int,
        lengths: Floats | None,
    ) -> None:
        self._moves = np.column_stack([origins, targets])
        self._is_jump, self._amounts = is_jump, amounts.copy()
        self.width = size if lengths is None else 2 * size
        divisor, self._capped = limit_jumps(amounts[is_jump], origins[is_jump])
        self._amounts[is_jump] /= divisor
        self._generator = self._generator_of(~is_jump)
        if lengths is not None:
            self._generator[:, np.arange(size), size + np.arange(size)] = lengths[:, None]
        self._speed = 2 * amounts[~is_jump].sum(axis=0)
        self._identity = np.broadcast_to(np.eye(self.width), self._generator.shape)
        self._jump = self._identity + self._generator_of(is_jump) if is_jump.any() else None

    @cached_property
    def matrices(self) -> Floats:
        return self._running if self._jump is None else self._running @ self._jump

    def derivatives(self, before: Floats) -> Floats:
        """Of `before @ matrices` in the log of each amount: steps by rates by states."""
        result = np.zeros((len(before), len(self._moves), self.width))
        running, jumps = np.flatnonzero(~self._is_jump), np.flatnonzero(self._is_jump)
        if len(running):
            slopes = self._exponential(before[:, None], self._moves[running])[1][:, :, 0]
            result[:, running] = slopes if self._jump is None else slopes @ self._jump
        if len(jumps):
            reached = (before[:, None] @ self._running)[:, 0]
            for j, (origin, target) in zip(jumps, self._moves[jumps], strict=True):
                result[:, j, origin], result[:, j, target] = -reached[:, origin], reached[:, origin]
        result *= self._amounts.T[:, :, None]
        uncapped = result[:, jumps] if self._capped.any() else None
        for j, capped in zip(jumps, self._capped, strict=True):
            if uncapped is not None:
                rivals = uncapped[capped][:, self._moves[jumps, 0] == self._moves[j, 0]]
                result[capped, j] -= self._amounts[j, capped, None] * rivals.sum(axis=1)
        return result

    @cached_property
    def _running(self) -> Floats:
        if self._is_jump.all():
            return self._identity + self._generator
        return self._exponential(self._identity, self._moves[:0])[0]

    def _generator_of(self, chosen: Bools) -> Floats:
        generator = np.zeros((self._amounts.shape[1], self.width, self.width))
        for amount, (origin, target) in zip(
            self._amounts[chosen], self._moves[chosen], strict=True
        ):
            generator[:, origin, origin] -= amount
            generator[:, origin, target] += amount
        return generator

    def _exponential(self, left: Floats, moves: Ints) -> tuple[Floats, Floats]:
        """`left @ exp(A)` and its derivatives. Steep steps are halved, and squared back."""
        steep = np.flatnonzero(self._speed > _GENTLE)
        halvings = np.ceil(np.log2(self._speed[steep] / _GENTLE))
        speed = self._speed[self._speed <= _GENTLE].max(initial=0.0)
        value, slopes = _series(left, self._generator, moves, speed)
        if len(steep):
            scale = 0.5 ** halvings[:, None, None]
            power, slope = _series(
                self._identity[steep], self._generator[steep] * scale, moves, _GENTLE
            )
            slope *= scale[:, None]
            for done in range(int(halvings.max())):
                more = halvings > done
                part, change = power[more], slope[more]
                slope[more] = change @ part[:, None] + part[:, None] @ change
                power[more] = part @ part
            value[steep], slopes[steep] = left[steep] @ power, left[steep, None] @ slope
        return value, slopes


def _series(
    left: Floats, generator: Floats, moves: Sequence[Ints] | Ints, speed: float
) -> tuple[Floats, Floats]:
    """Taylor's series, with enough terms for a generator whose norm is `speed`.

    The generator is small and mostly 0, so it is applied an entry at a time, to all steps at once.
    """
    steps, rows, width = left.shape
    entries = [(i, j, generator[:, i, j].copy()) for i, j in np.argwhere(generator.any(axis=0))]
    # States, by the value and then each derivative, by rows, by steps.
    total = np.zeros((width, 1 + len(moves), rows, steps))
    total[:, 0] = left.T
    for low in range(0, steps, _STEPS_IN_CACHE):
        part = slice(low, low + _STEPS_IN_CACHE)
        term, order, bound = total[..., part].copy(), 0, 1.0
        while bound > _ERROR or order < 3:
            order += 1
            previous, term = term, np.zeros(term.shape)
            for i, j, entry in entries:
                term[j] += previous[i] * entry[part]
            for k, (origin, target) in enumerate(moves, 1):
                term[origin, k] -= previous[origin, 0]
                term[target, k] += previous[origin, 0]
            term *= 1 / order
            total[..., part] += term
            bound *= speed / order
    return total[:, 0].T.copy(), total[:, 1:].transpose(3, 1, 2, 0).copy()
