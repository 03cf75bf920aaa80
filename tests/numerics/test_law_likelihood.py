import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from lexis.numerics.law_likelihood import decay_moments


@pytest.mark.parametrize("rate", [-30, -1, -0.0501, -1e-9, 0, 1e-5, 0.0499, 0.0501, 3, 500])
def test_moments_agree_with_quadrature(rate):
    def moment(function):
        return integrate.quad(lambda s: function(s) * np.exp(-rate * s), 0, 2, epsabs=0)[0]

    mass = moment(lambda s: 1)
    mean = moment(lambda s: s) / mass
    expected = [mass, mean, moment(lambda s: (s - mean) ** 2) / mass]
    assert_allclose(np.ravel(decay_moments(rate, np.array([2.0]))), expected, rtol=1e-11)


def test_an_infinite_width():
    width = np.array([np.inf])
    assert np.ravel(decay_moments(0.5, width)).tolist() == [2, 2, 4]
    assert decay_moments(0.0, width)[0] == decay_moments(-1.0, width)[0] == np.inf
