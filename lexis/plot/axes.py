"""What all the figures share: a fresh Axes, and labels that stay plain text."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """The user's text, safe from being read as mathtext or hidden from a legend."""
    shown = (f"{text:g}" if isinstance(text, float) else str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown
