"""Estimates and intervals, drawn so that their flags show."""

from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.results.blocks import Columns
from pymc_quantile.results.estimates import flag, is_poor_mean
from pymc_quantile.results.plots import canvas


class Marks(NamedTuple):
    """Some answers, one entry each."""

    estimate: Floats
    lower: Floats
    upper: Floats
    prior_driven: Mask
    unbounded_below: Mask
    unbounded_above: Mask
    is_median: Mask  # where one stands in for a mean
    in_bucket: Mask  # of the others

    @classmethod
    def of(cls, columns: Columns, estimate: Floats, name: str) -> "Marks":
        """From flagged columns, and what `leading` made of them."""
        is_median = is_poor_mean(columns) & (name not in columns)
        return cls(
            estimate,
            columns["lower"],
            columns["upper"],
            prior_driven=flag(columns, "prior_driven"),
            unbounded_below=flag(columns, "unbounded_below"),
            unbounded_above=flag(columns, "unbounded_above"),
            is_median=is_median,
            in_bucket=flag(columns, "in_bucket") & ~is_median,
        )

    def take(self, *index: Any) -> "Marks":
        return Marks(*(part[index] for part in self))


def draw_open_ends(
    ax: "canvas.Axes", marks: Marks, places: Floats, colour: Any, size: float, upright: bool
) -> None:
    """An open arrowhead on each end that the rows do not bound, and a full one where another runs past the frame.

    The axes' limits are set, and values rise if ``upright``.
    """
    low, high = ax.get_ylim() if upright else ax.get_xlim()
    for end, is_open, heads in (
        (marks.lower, marks.unbounded_below, "<v"),
        (marks.upper, marks.unbounded_above, ">^"),
    ):
        for chosen, face in ((is_open, "white"), (~is_open & ((end < low) | (end > high)), colour)):
            if chosen.any():
                point = [end[chosen].clip(low, high), places[chosen]][:: -1 if upright else 1]
                style: dict[str, Any] = {
                    "markerfacecolor": face,
                    "markeredgewidth": size / 6,
                    "markersize": 1.1 * size,
                }
                ax.plot(*point, heads[upright], color=colour, zorder=2.5, clip_on=False, **style)


def draw_points(
    ax: "canvas.Axes", marks: Marks, places: Floats, colour: Any, size: float, upright: bool
) -> None:
    """Estimates, and the arrowheads of their intervals."""
    is_plain = ~marks.is_median & ~marks.in_bucket
    for chosen, marker in ((is_plain, "o"), (marks.is_median, "D"), (marks.in_bucket, "s")):
        if chosen.any():
            x, y = [marks.estimate[chosen], places[chosen]][:: -1 if upright else 1]
            faces = ["white" if hollow else colour for hollow in marks.prior_driven[chosen]]
            style = {"edgecolors": colour, "linewidths": size / 5, "zorder": 3}
            ax.scatter(x, y, size**2, facecolors=faces, marker=marker, **style)
    draw_open_ends(ax, marks, places, colour, size, upright)


def draw_intervals(
    ax: "canvas.Axes", marks: Marks, places: np.ndarray, colour: Any, size: float, upright: bool = False
) -> None:
    """Intervals with their points, on axes whose limits are set. An infinite end runs to the frame."""
    lines = ax.vlines if upright else ax.hlines
    low, high = ax.get_ylim() if upright else ax.get_xlim()
    lower, upper = (np.nan_to_num(end, neginf=low, posinf=high) for end in (marks.lower, marks.upper))
    lines(places, lower, upper, colors=colour, linewidth=size / 3, alpha=0.75)
    draw_points(ax, marks, places, colour, size, upright)


def key_to(marks: Marks, colour: str, upright: bool = False) -> list[tuple[Any, str]]:
    """Legend entries for the flags that occur."""
    from matplotlib.lines import Line2D

    is_open = marks.unbounded_below | marks.unbounded_above
    kinds = (
        (marks.prior_driven, "o", "white", "rests on the prior"),
        (is_open, ">^"[upright], "white", "open end: not bounded by its rows"),
        (marks.is_median, "D", colour, "median, in place of the mean"),
        (marks.in_bucket, "s", colour, "its rows give only a bucket"),
    )
    return [
        (Line2D([], [], color=colour, marker=marker, markerfacecolor=face, linestyle=""), label)
        for occurs, marker, face, label in kinds
        if occurs.any()
    ]
