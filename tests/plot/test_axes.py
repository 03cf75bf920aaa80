import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from scipy.spatial.distance import pdist

from lexis.plot.axes import COLOURS, axes_or_new

# Machado, Oliveira and Fernandes's (2009) model of each kind of sight, on linear RGB.
SIGHT = {
    "usual": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def least_distance(colours, sight):
    """In CIELAB, where about 2 is only just noticeable."""
    rgb = to_rgba_array(colours)[:, :3].T
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    xyz = TO_XYZ @ (SIGHT[sight] @ linear).clip(0, 1) / TO_XYZ.sum(axis=1, keepdims=True)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return pdist(np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])).min()


@pytest.mark.parametrize("sight", SIGHT)
def test_colour_blind_readers_can_tell_the_lines_apart(sight):
    drawn = [line.get_color() for line in axes_or_new(None).plot(np.eye(10))]
    assert drawn == list(COLOURS)
    assert least_distance(drawn, sight) > 15


def test_the_measure_finds_orange_and_green_alike():
    assert least_distance(["tab:orange", "tab:green"], "protanopia") < 5


def test_the_users_own_colours_are_kept():
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["k"])}):
        assert axes_or_new(None).plot([0, 1])[0].get_color() == "k"
