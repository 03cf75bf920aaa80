"""Experiences whose deaths follow a known force of mortality."""

import numpy as np
import pandas as pd

from lexis.actuarial import from_counts


def gompertz(x):
    return np.exp(-10 + 0.09 * x)


def makeham(x):
    return 0.002 + gompertz(x)


def experience(force, seed=None, ages=range(40, 90), years=5000.0, birthday="last"):
    """Poisson deaths, or without a seed exactly the expected number."""
    ages = np.array(ages)
    expected = years * force(ages + {"last": 0.5, "nearest": 0, "next": -0.5}[birthday])
    deaths = expected if seed is None else np.random.default_rng(seed).poisson(expected)
    counts = pd.DataFrame({"age": ages, "deaths": deaths, "years": years})
    return from_counts(counts, central="years", birthday=birthday)


def standard(force, ages=range(20, 111)):
    return pd.DataFrame({"age": ages, "mu": force(np.array(ages))})
