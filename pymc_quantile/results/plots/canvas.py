"""What the plots share: axes and their legend, limits, marks that show an answer's flags, and text drawn as typed."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.results.blocks import Columns, spread_out
from pymc_quantile.results.estimates import flag, is_poor_mean
from pymc_quantile.results.quantiles import Labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Labels come from users' tables, where "$" and "_" are not mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
# More marks than this cannot be told apart, and only slow the drawing down.
MOST_GROUPS = 500
# More curves than this cannot be told apart by colour.
MOST_NAMED = 8
# The colours in Matplotlib's cycle. Its map "tab20" adds a pale form of each.
N_COLOURS = 10
# The points along a curve, and the most names that fit along an axis.
N_POINTS, MOST_TICKS = 50, 40
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}


class Marks(NamedTuple):
    """Some answers, one entry each."""

    estimate: Floats
    lower: Floats
    upper: Floats
    marker: np.ndarray  # a diamond where a median stands in for a mean, and a square within a bucket
    prior_driven: Mask
    unbounded_below: Mask
    unbounded_above: Mask

    @classmethod
    def of(cls, columns: Columns, estimate: Floats | None = None, name: str = "median") -> "Marks":
        """From flagged columns, and what `leading` made of them unless the medians lead."""
        is_median = is_poor_mean(columns) & (name not in columns)
        marker = np.select([is_median, flag(columns, "in_bucket")], ["D", "s"], "o")
        flags = (flag(columns, name) for name in cls._fields[-3:])
        estimate = columns[name] if estimate is None else estimate
        return cls(estimate, columns["lower"], columns["upper"], marker, *flags)

    def take(self, *index: Any) -> "Marks":
        return Marks(*(part[index] for part in self))


class Canvas:
    """The user's axes or a new figure's. Values rise if it is ``upright``, and otherwise run to the right."""

    def __init__(self, ax: Axes | None, size: tuple[float, float] = (7, 4.2), upright: bool = False) -> None:
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(figsize=size, layout="constrained")[1]
        if not hasattr(ax, "set_xlim"):
            raise TypeError(
                f"`ax` must be one Matplotlib Axes, got a {type(ax).__name__}. Choose one of those that "
                "`plt.subplots` returns after the figure."
            )
        self.ax, self.upright = ax, upright
        self.entries: list[tuple[Any, str]] = []  # of the legend

    @property
    def limits(self) -> tuple[float, float]:
        """Of the values. They are set before any marks are drawn."""
        return self.ax.get_ylim() if self.upright else self.ax.get_xlim()

    def _xy(self, values: Floats, places: Floats) -> tuple[Floats, Floats]:
        return (places, values) if self.upright else (values, places)

    def key(self, label: str, colour: Any, **style: Any) -> None:
        """Add a legend entry that stands for several lines or marks."""
        from matplotlib.lines import Line2D

        self.entries.append((Line2D([], [], color=colour, **style), label))

    def line(self, label: str, *data: Any, **style: Any) -> None:
        self.entries.append((self.ax.plot(*data, **style)[0], label))

    def band(self, label: str, x: Floats, ys: Any, colour: str, alpha: float = 0.2, **style: Any) -> None:
        """A line within a band. ``ys`` has the band's lower edge, the line and the upper edge."""
        step: Any = "post" if "drawstyle" in style else None
        band = self.ax.fill_between(x, ys[0], ys[2], color=colour, alpha=alpha, linewidth=0, step=step)
        self.entries.append(((band, *self.ax.plot(x, ys[1], color=colour, **style)), label))

    def curve(self, label: str, x: Floats, marks: Marks, colour: str, **style: Any) -> Marks:
        """Estimates within a band, which is cut off at the frame. Returns the marks as they are cut off."""
        lower, upper = np.clip([marks.lower, marks.upper], *self.limits)
        self.band(label, x, (lower, marks.estimate, upper), colour, **style)
        return marks._replace(lower=lower, upper=upper)

    def others(self, curves: list[Floats], n_others: int) -> None:
        """Grey curves for the groups that go unnamed."""
        from matplotlib.collections import LineCollection

        self.ax.add_collection(LineCollection(curves, colors="0.6", linewidths=0.4, alpha=0.4, zorder=0.5))
        count = f"{n_others}" if len(curves) == n_others else f"{len(curves)} of {n_others:,}"
        self.key(f"{count} others", "0.6", linewidth=0.8)

    def arrowheads(self, marks: Marks, places: Floats, colour: Any, size: float) -> None:
        """An open one on each end that the rows do not bound, and a full one where another runs past the frame.

        ``places`` may have a row for the lower ends and one for the upper.
        """
        ends, open_ends = (marks.lower, marks.upper), (marks.unbounded_below, marks.unbounded_above)
        style = {"color": colour, "mew": size / 6, "markersize": 1.1 * size, "zorder": 2.5, "clip_on": False}
        places = np.broadcast_to(places, np.shape(ends))
        heads = "v^" if self.upright else "<>"
        for end, is_open, at, head in zip(ends, open_ends, places, heads, strict=True):
            shown = end.clip(*self.limits)
            for chosen, face in ((is_open, "white"), (~is_open & (shown != end), colour)):
                if chosen.any():
                    self.ax.plot(*self._xy(shown[chosen], at[chosen]), head, markerfacecolor=face, **style)

    def points(self, marks: Marks, places: Floats, colour: Any, size: float) -> None:
        """Estimates, and the arrowheads of their intervals."""
        for marker in "oDs":
            if (chosen := marks.marker == marker).any():
                faces = ["white" if hollow else colour for hollow in marks.prior_driven[chosen]]
                style = {"facecolors": faces, "edgecolors": colour, "linewidths": size / 5, "zorder": 3}
                x, y = self._xy(marks.estimate[chosen], places[chosen])
                self.ax.scatter(x, y, size**2, marker=marker, **style)
        self.arrowheads(marks, places, colour, size)

    def intervals(
        self, series: list[tuple[str, Marks, Any]], gap: float, size: float, joined: bool = False
    ) -> None:
        """Each series of a label, marks and their places gets a colour, and its own part of the gap between places."""
        from matplotlib import colormaps

        lines, (low, high) = self.ax.vlines if self.upright else self.ax.hlines, self.limits
        paired = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
        for number, (label, marks, places) in enumerate(series):
            colour: Any = f"C{number}" if len(series) <= N_COLOURS else tuple(paired[number % len(paired)])
            at = places + 0.6 * gap * ((number + 0.5) / len(series) - 0.5)
            lower, upper = np.nan_to_num([marks.lower, marks.upper], neginf=low, posinf=high)
            lines(at, lower, upper, colors=colour, linewidth=size / 3, alpha=0.75)
            self.points(marks, at, colour, size)
            if joined and len(np.unique(at)) == len(at):
                self.ax.plot(np.sort(at), marks.estimate[at.argsort()], color=colour, linewidth=0.7)
            if len(series) > 1:
                self.key(label, colour, marker="o")

    def explain(self, marks: Marks, colour: str = "0.4") -> None:
        """Add legend entries for the flags that occur."""
        is_open = marks.unbounded_below | marks.unbounded_above
        for occurs, marker, face, label in (
            (marks.prior_driven, "o", "white", "rests on the prior"),
            (is_open, "^" if self.upright else ">", "white", "open end: not bounded by its rows"),
            (marks.marker == "D", "D", colour, "median, in place of the mean"),
            (marks.marker == "s", "s", colour, "its rows give only a bucket"),
        ):
            if occurs.any():
                self.key(label, colour, marker=marker, markerfacecolor=face, linestyle="")

    def name_places(self, places: Floats, labels: pd.Index) -> None:
        """Ticks on the horizontal axis, for as many of the labels as fit."""
        step = -(-len(labels) // MOST_TICKS)
        names = names_of(labels[::step])
        is_crowded = len(names) * max(map(len, names)) > 60
        self.ax.set_xticks(places[::step], names, rotation=90 * is_crowded, fontsize=8, **AS_TYPED)

    def legend(self, corner: str = "best", **options: Any) -> Axes:
        """It keeps even labels that start with an underscore. A long one leaves its corner, to cover no curve."""
        if entries := [(handle, label) for handle, label in self.entries if label]:
            place: Any = {"loc": corner} if corner == "best" or len(entries) < MOST_NAMED else BESIDE
            options = place | {"fontsize": "small", "title_fontsize": "small", "framealpha": 0.85} | options
            legend = self.ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **options)
            for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
                text.set(text=label, **AS_TYPED)
        return self.ax

    def finish(self, labels: Labelled, text: str | None = None, corner: str = "best", **options: Any) -> Axes:
        """Title the axis of values, name its ticks if they are ordered categories, and add the legend."""
        axis = self.ax.yaxis if self.upright else self.ax.xaxis
        axis.set_label_text(text or labels.title(), **AS_TYPED)
        if labels.support_names:
            axis.set_ticks(range(len(labels.support_names)), labels.support_names, **AS_TYPED)
        return self.legend(corner, **options)


def names_of(groups: pd.Index) -> list[str]:
    """Labels as text; dates lose a time of day that says nothing."""
    parts = [groups.get_level_values(place) for place in range(groups.nlevels)]
    if len(parts) > 1:
        parts = [part.map("{:g}".format) if part.dtype.kind == "f" else part for part in parts]
    return [", ".join(map(str, names)) for names in zip(*(part.astype(str) for part in parts), strict=True)]


def by_size(sizes: Floats, lacking: str) -> Ints:
    """The groups that have rows, from the smallest up. ``lacking`` words what is amiss if none has."""
    if not sizes.any():
        raise ValueError(f"None of these groups has any rows, so there is {lacking}.")
    return np.argsort(sizes, kind="stable")[(sizes == 0).sum() :]


def check_few(count: int, what: str, remedy: str, most: int = MOST_NAMED) -> None:
    if count > most:
        raise ValueError(f"{count:,} {what} are too many to tell apart. Choose up to {most} with {remedy}.")


def choose_curves(estimates: Floats) -> tuple[Ints, Ints]:
    """The groups that get a curve, and those that get a name: all of a few, or the lowest, middle and highest."""
    order = np.argsort(estimates, kind="stable")
    named = np.sort(order) if len(order) <= MOST_NAMED else spread_out(order, 3)
    return spread_out(order, MOST_GROUPS), named


def padded(low: float, high: float) -> tuple[float, float]:
    """Limits with a margin, which never coincide."""
    margin = 0.04 * (high - low) or 0.05 * abs(low) or 0.5
    return low - margin, high + margin


def view_limits(centres: Floats, ends: Floats) -> tuple[float, float]:
    """Limits that show the estimates and their intervals, but for any that would squash all the others."""
    values = np.concatenate([centres.ravel(), ends.ravel()])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    reach = 4 * (high - low) or np.inf
    near = values[(values >= low - reach) & (values <= high + reach)]
    low, high = padded(near.min(), near.max())
    # An open end needs room to run on.
    room = max(high - low, abs(near).max() * (near.min() == near.max())) / 4
    return low - room * np.isneginf(ends).any(), high + room * np.isposinf(ends).any()
