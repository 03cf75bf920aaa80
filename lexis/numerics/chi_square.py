"""Chi-square statistics from a vector and its covariance, which may be singular."""

import numpy as np

from lexis.numerics.arrays import Floats

_VANISHED = 1e-10  # variance that is left in a direction, as a share of that in the yardstick


def quadratic_form(value: Floats, covariance: Floats, yardstick: Floats) -> float:
    """value' covariance⁻¹ value; NaN if that is empty, or singular beside the `yardstick`."""
    axes = varying_axes(covariance, yardstick)
    return float(np.sum((value @ axes) ** 2)) if 0 < axes.shape[1] == len(value) else np.nan


def varying_axes(covariance: Floats, yardstick: Floats) -> Floats:
    """Uncorrelated combinations of variance 1, as columns, without those that do not vary.

    The `yardstick` is a covariance of about the same size, which tells rounding from variance.
    """
    if not len(covariance):
        return covariance
    diagonal = np.diag(yardstick)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    size, axes = np.linalg.eigh(yardstick * np.outer(scale, scale))
    real = size > 1e-14
    basis = scale[:, None] * axes[:, real] / np.sqrt(size[real])
    share, axes = np.linalg.eigh(basis.T @ covariance @ basis)
    return basis @ axes[:, share > _VANISHED] / np.sqrt(share[share > _VANISHED])


def orthonormal_columns(matrix: Floats) -> Floats:
    """A basis for the span of independent columns, whatever their units."""
    return np.asarray(np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0))[0])
