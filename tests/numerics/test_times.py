import numpy as np
import pytest

from lexis.numerics.times import band_ending, band_starting, distinct_times


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spacing", ["even", "random", "crowded"])
def test_the_table_search_equals_a_binary_search(seed, spacing):
    rng = np.random.default_rng(seed)
    breaks = {
        "even": np.arange(-3, 40) * 0.1,
        "random": np.sort(rng.uniform(2000, 2004, 3000)),
        "crowded": np.sort(np.exp(rng.normal(0, 8, 500))),
    }[spacing]
    on_breaks = rng.choice(breaks, 3000)
    times = np.concatenate(
        [
            on_breaks,
            np.nextafter(on_breaks, -np.inf),
            rng.uniform(breaks[0] - 1, breaks[-1] + 1, 3000),
            [np.nan, -np.inf, np.inf, 1e300],
        ]
    )
    assert (band_starting(breaks, times, 0.0) == np.searchsorted(breaks, times, "right")).all()
    assert (band_ending(breaks, times, 0.0) == np.searchsorted(breaks, times, "left")).all()


def test_near_ties_are_one_time():
    times = np.array([0.7, np.nan, 0.1 + 0.2, 0.3, 0.7])
    assert distinct_times(times, 1e-12).tolist() == [0.3, 0.7]
    assert distinct_times(np.array([np.nan]), 1e-12).size == 0
