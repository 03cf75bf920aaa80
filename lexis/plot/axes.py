"""What all the figures share: a fresh Axes, colours, and labels that stay plain text."""

from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Any two stay apart in each kind of colour blindness, which matplotlib's orange and green do not.
# Grey comes third, where death most often is. Green and red, which read as verdicts, come last.
COLOURS = (
    *("#1f77b4", "#ff7f0e", "#595959", "#cc79a7", "#b9ac70"),
    *("#661100", "#56b4e9", "#332288", "#009e73", "#bd1f01"),
)


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
        restyle(ax)
    return ax


def restyle(ax: "Axes") -> None:
    """For an Axes of our own making. Colours that the user has set for all figures stay."""
    import matplotlib as mpl

    ax.spines[["top", "right"]].set_visible(False)
    # Steps of 2.5 give labels such as 1992.5, which run into one another.
    ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    if mpl.rcParams["axes.prop_cycle"] == mpl.rcParamsDefault["axes.prop_cycle"]:
        ax.set_prop_cycle(color=COLOURS)


def literal(text: Any) -> str:
    """The user's text, safe from being read as mathtext or hidden from a legend."""
    shown = (f"{text:g}" if isinstance(text, float) else str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def plain_log_axis(ax: "Axes", which: Literal["x", "y"]) -> None:
    """A log axis labelled 0.5, 1, 2 instead of with powers of ten."""
    from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, NullFormatter

    (ax.set_xscale if which == "x" else ax.set_yscale)("log")
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = sorted(axis.get_view_interval())
    if high / low < 5:
        axis.set_major_locator(AutoLocator())
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
