import numpy as np
import pytest
from numpy.testing import assert_allclose

from lexis.errors import ConvergenceError
from lexis.numerics.newton import Evaluation, maximise


def poisson(design, counts):
    design, counts = np.array(design, dtype=float), np.array(counts, dtype=float)

    def evaluate(params):
        mean = np.exp(design @ params)
        information = design.T @ (design * mean[:, None])
        return Evaluation(
            counts @ design @ params - mean.sum(), (counts - mean) @ design, information
        )

    return evaluate


@pytest.mark.parametrize("start", [0, 25, -8])
def test_the_maximum_and_its_covariance_from_any_start(start):
    found = maximise(poisson(np.eye(2), [4, 9]), np.array([start, 0.0]), 13)
    assert found.regular
    assert_allclose(np.exp(found.params), [4, 9], rtol=1e-9)
    assert_allclose(found.root @ found.root.T, np.diag([1 / 4, 1 / 9]), atol=1e-9)


def test_the_last_of_an_aliased_set_is_blamed():
    found = maximise(poisson([[1, 0, 1], [0, 1, 1]], [4, 9]), np.zeros(3), 13)
    assert found.aliased.tolist() == [False, False, True]
    assert_allclose(found.flat.ravel(), [-1, -1, 1])
    assert_allclose(found.params, [np.log(4), np.log(9), 0])


def test_an_unbounded_direction_leaves_the_rest_exact():
    found = maximise(poisson([[1, 0], [1, 1]], [0, 9]), np.zeros(2), 9)
    assert_allclose(found.drift / found.drift[1], [-1, 1])
    assert found.drift[1] > 0
    assert found.params.sum() == pytest.approx(np.log(9), abs=1e-10)
    assert np.sum((np.ones(2) @ found.root) ** 2) == pytest.approx(1 / 9)


def test_failure_is_an_error():
    with pytest.raises(ConvergenceError, match="no maximum in 200 steps"):
        maximise(lambda x: Evaluation(x[0], np.ones(1), np.eye(1)), np.zeros(1), 1)
    with pytest.raises(ConvergenceError, match="overflows"):
        maximise(poisson([[1]], [1]), np.array([1000.0]), 1)
