import numpy as np
from numpy.testing import assert_allclose

from lexis.numerics.mixtures import Marks, exponential_sums
from lexis.numerics.quadrature import gauss_points


def test_sums_equal_the_direct_ones_over_many_orders_of_magnitude():
    rng = np.random.default_rng(0)
    log_risk, loads = rng.normal(0, 6, 2000), rng.random((2, 2000))
    hazard = np.array([0, *np.logspace(-12, 6, 900), np.inf])
    expected = loads @ np.exp(-np.outer(np.exp(log_risk), hazard))
    assert_allclose(exponential_sums(log_risk, loads, hazard), expected, rtol=1e-12)


def test_marks_integrate_a_line_exactly_and_loads_are_their_transpose():
    edges, points = np.array([0, 1, 1.5, 4]), np.array([0, 0.3, 1.5, 3.9, 4])
    nodes, weights = gauss_points(edges, 2)
    marks, terms = Marks.among_edges(edges, points), (1 + 2 * nodes) * weights
    assert_allclose(marks.accrued(terms), points + points**2)
    weight = np.arange(1.0, 6)
    assert_allclose(marks.loads(weight), [weight @ marks.accrued(unit) for unit in np.eye(6)])
