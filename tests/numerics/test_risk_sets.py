import numpy as np
import pytest
from numpy.testing import assert_allclose

from lexis.numerics.risk_sets import Points, Runs, Spans


def random_runs(rng, strata, late_entry):
    fences = np.concatenate(
        [[0], np.cumsum(rng.integers(0, 40 if strata < 10 else 4, strata) + (strata == 1))]
    )
    stratum = rng.integers(0, strata, 300)
    ends = np.sort(rng.integers(fences[stratum], fences[stratum + 1] + 1, (2, 300)), axis=0)
    first, stop = ends[0] if late_entry else fences[stratum], ends[1]
    bands = np.arange(fences[-1])
    return Runs(first, stop, fences), (first[:, None] <= bands) & (bands < stop[:, None])


def assert_multiplies_like(cover, matrix, rng, spread):
    rows, bands = matrix.shape
    risk, design = np.exp(rng.uniform(0, spread, rows)), rng.uniform(1, 2, (2, rows))
    at_risk = np.vstack([risk, risk * design]) @ matrix
    assert_allclose(cover.per_band(risk, design), at_risk, rtol=1e-9)
    rate, by_band = 1 / np.where(at_risk[0] > 0, at_risk[0], 1), rng.uniform(1, 2, (2, bands))
    expected = np.vstack([rate, rate * by_band]) @ matrix.T * risk
    assert_allclose(cover.per_row(rate, by_band, risk) * risk, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("strata", [1, 4, 300])
@pytest.mark.parametrize("late_entry", [False, True])
@pytest.mark.parametrize("spread", [1, 30, 300])
def test_runs(seed, strata, late_entry, spread):
    rng = np.random.default_rng(seed)
    runs, matrix = random_runs(rng, strata, late_entry)
    assert (runs.covered == matrix.any(axis=0)).all()
    assert_multiplies_like(runs, matrix * 1.0, rng, spread)


def test_points_and_spans():
    rng = np.random.default_rng(0)
    runs, whole = random_runs(rng, 1, True)
    band, time, width = rng.integers(0, runs.size, 300), rng.random(300), rng.random(runs.size)
    points = np.eye(runs.size)[band]
    assert_multiplies_like(Points(band, runs.size), points, rng, 5)
    assert_multiplies_like(
        Spans(runs, width, [(band, time)]), whole * width + points * time[:, None], rng, 5
    )
