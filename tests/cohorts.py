"""Seeded random cohorts for property tests."""

import numpy as np
import pandas as pd

import lexis


def random_table(seed, size=150, ties=True, late_entry=True):
    """Follow-up with censoring, covariates, weights and clusters, in no particular order."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "x": rng.normal(size=size),
            "sex": rng.integers(0, 2, size),
            "group": rng.choice(["a", "b", "c"], size),
            "w": rng.integers(1, 4, size).astype(float),
            "shift": rng.normal(0, 0.3, size),
            "family": rng.integers(0, size // 3, size),
            "age0": rng.uniform(40, 70, size),
            "start": rng.uniform(0, 4, size) * (rng.random(size) < 0.6) * late_entry,
        }
    )
    death = rng.exponential(6 / np.exp(0.5 * table.x + 0.3 * table.sex))
    censoring = rng.uniform(0.5, 12, size)
    table["stop"] = table.start + np.minimum(death, censoring)
    table["dead"] = (death < censoring).astype(int)
    if ties:
        table["start"], table["stop"] = np.floor(table.start * 2) / 2, np.ceil(table.stop * 2) / 2
    return table


def follow(table):
    """A random table as follow-up on the scales tfe and age."""
    return lexis.Lexis(
        table,
        entry={"tfe": "start", "age": "age0"},
        exit={"tfe": "stop"},
        exit_state="dead",
    )


def random_cohort(seed, **options):
    return follow(random_table(seed, **options))
