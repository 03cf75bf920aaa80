"""What is asked of a model, and the totals that a solver gathers in answer."""

from dataclasses import dataclass

import numpy as np

from lexis.errors import TooLargeError
from lexis.multistate.structure import Structure
from lexis.numerics.arrays import Floats
from lexis.numerics.delta import Quantity, Running
from lexis.numerics.memory import available_memory, format_bytes


@dataclass(frozen=True)
class Question:
    """The chance of being in, or with `integrate` the time spent in, groups of states.

    `times` are sorted and distinct. `groups` is states by groups, and 1 where one is in the other.
    Outputs run time by time, with the groups fastest.
    """

    times: Floats
    groups: Floats
    integrate: bool

    @property
    def size(self) -> int:
        return len(self.times) * self.groups.shape[1]

    @property
    def ceiling(self) -> Floats:
        """The most that each output can be."""
        return np.repeat(self.times, self.groups.shape[1]) if self.integrate else np.ones(self.size)


@dataclass
class Answer:
    """`gradient` is parameters by outputs, and `noise` the variance that simulation adds.

    `outside` is rates by 2 by times: the time spent so far before, and after, a rate's follow-up.
    """

    value: Floats
    gradient: Floats
    noise: Floats
    outside: Floats

    @classmethod
    def empty(cls, structure: Structure, question: Question, gradient: bool) -> "Answer":
        rows = structure.parameters * gradient
        if (needed := 8 * rows * question.size) > 1e8 and 3 * needed > available_memory():
            raise TooLargeError(
                f"Limits for {question.size:,} estimates from {rows:,} parameters would need "
                f"{format_bytes(3 * needed)}. Ask for fewer times, or fit smooth rates."
            )
        value, noise = np.zeros((2, question.size))
        outside = np.zeros((len(structure.rates), 2, len(question.times)))
        return cls(value, np.zeros((rows, question.size)), noise, outside)

    def __sub__(self, other: "Answer") -> "Answer":
        return Answer(
            self.value - other.value,
            self.gradient - other.gradient,
            self.noise + other.noise,
            np.maximum(self.outside, other.outside),
        )

    def standard_error(self, structure: Structure) -> Floats:
        """By the delta method, with separate fits taken as independent."""
        variance, size = self.noise.copy(), len(self.value)
        for rate in {rate.first: rate for rate in reversed(structure.rates)}.values():
            uncertainty, middle = rate.fit._estimates.uncertainty, rate.first + rate.coefficients
            by_level = self.gradient[middle : middle + rate.levels]
            running: tuple[Running, ...] = ()
            if uncertainty.joint is not None:
                growth = np.diff(by_level, axis=1, prepend=0.0)
                level, position = np.nonzero(growth)
                running = (Running(level, growth[level, position], position, np.ones(size)),)
            elif uncertainty.level_variance is not None:
                variance += np.einsum("l,lo,lo->o", uncertainty.level_variance, by_level, by_level)
            gradient = self.gradient[rate.first : middle].T
            quantity = Quantity(self.value, gradient, running, np.zeros(size, dtype=bool))
            variance += uncertainty.standard_error(quantity) ** 2
        return np.sqrt(variance)
