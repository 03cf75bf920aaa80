"""An illness-death process with known rates: random cohorts from it, and its true quantities.

Nothing here uses the library's own integration or simulation.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import quad

import lexis


@dataclass(frozen=True)
class Gompertz:
    """The rate `level * exp(slope * t + effect * x)`."""

    level: float
    slope: float
    effect: float

    def rate(self, t, x):
        return self.level * np.exp(self.slope * t + self.effect * x)

    def cumulative(self, t, x):
        return (self.rate(t, x) - self.rate(0, x)) / self.slope

    def draw(self, rng, start, x):
        """The time of the event for those without it at `start`; infinite if it never comes."""
        growth = self.slope * rng.exponential(size=len(x)) / self.rate(start, x)
        with np.errstate(divide="ignore"):
            return start + np.log1p(np.maximum(growth, -1)) / self.slope


ILLNESS = Gompertz(0.04, 0.08, 0.5)
DEATH = Gompertz(0.025, 0.10, 0.3)
DEATH_WHEN_ILL = Gompertz(0.25, -0.15, 0.3)  # on time since illness


def cohort(persons: int, seed: int) -> lexis.Lexis:
    """A third enter late, and all are censored between 6 and 14. `z` has no effect."""
    rng = np.random.default_rng([persons, seed])
    x, entry = (
        rng.integers(0, 2, persons),
        rng.uniform(0, 3, persons) * (rng.random(persons) < 1 / 3),
    )
    ill, dead, end = (
        ILLNESS.draw(rng, entry, x),
        DEATH.draw(rng, entry, x),
        rng.uniform(6, 14, persons),
    )
    ill = np.where(ill < np.minimum(dead, end), ill, np.nan)
    dead = np.where(np.isnan(ill), dead, ill + DEATH_WHEN_ILL.draw(rng, 0, x))
    table = pd.DataFrame({"x": x, "z": rng.normal(size=persons), "ill": ill})
    lx = lexis.Lexis(
        table,
        entry={"t": entry},
        exit={"t": np.minimum(dead, end)},
        exit_state=dead < end,
        states={False: "Well", True: "Dead"},
    )
    return lx.cut({"Ill": "ill"}, new_scales={"Ill": "u"})


def well(t, x):
    return np.exp(-ILLNESS.cumulative(t, x) - DEATH.cumulative(t, x))


def incidence(t, x):
    return quad(lambda s: well(s, x) * ILLNESS.rate(s, x), 0, t)[0]


def ill(t, x):
    def falls_ill_and_lives(s):
        return well(s, x) * ILLNESS.rate(s, x) * np.exp(-DEATH_WHEN_ILL.cumulative(t - s, x))

    return quad(falls_ill_and_lives, 0, t)[0]


def area(curve, horizon, x):
    return quad(curve, 0, horizon, args=(x,))[0]
