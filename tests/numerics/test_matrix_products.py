from functools import reduce

import numpy as np
import pytest

from lexis.numerics.matrix_products import carry_forward, range_products


@pytest.mark.parametrize("length", [1, 2, 3, 8, 13])
@pytest.mark.parametrize("size", [1, 3])
def test_products_equal_plain_loops(length, size):
    steps, added = np.random.default_rng(length).random((2, length, size, size))
    one_side, both_sides = [added[0]], [added[0]]
    for step, more in zip(steps[1:], added[1:], strict=True):
        one_side.append(one_side[-1] @ step + more)
        both_sides.append(step.T @ both_sides[-1] @ step + more)
    np.testing.assert_allclose(carry_forward(steps, added), one_side)
    np.testing.assert_allclose(carry_forward(steps, added, both_sides=True), both_sides)

    begin, stop = np.triu_indices(length + 1)
    expected = [
        reduce(np.matmul, steps[a:b], np.eye(size)) for a, b in zip(begin, stop, strict=True)
    ]
    np.testing.assert_allclose(range_products(steps, begin, stop), expected)
