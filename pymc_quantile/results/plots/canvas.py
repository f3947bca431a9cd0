"""What the plots share: axes, limits, and text that is drawn as typed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import spread_out
from pymc_quantile.results.quantiles import Labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Labels come from users' tables, where "$" and "_" are not mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
# More marks than this cannot be told apart, and only slow the drawing down.
MOST_GROUPS = 500
# More curves than this cannot be told apart by colour.
MOST_NAMED = 8
# The points along a curve.
N_POINTS = 50
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}


def axes_for(ax: "Axes | None", size: tuple[float, float] = (7.0, 4.2)) -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "set_xlim"):
            raise TypeError(
                f"`ax` must be one Matplotlib Axes, got a {type(ax).__name__}. Choose one of those that "
                "`plt.subplots` returns after the figure."
            )
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def names_of(groups: pd.Index) -> list[str]:
    """Labels as text; dates lose a time of day that says nothing."""
    parts = [groups.get_level_values(place) for place in range(groups.nlevels)]
    texts = [
        part.map("{:g}".format) if groups.nlevels > 1 and part.dtype.kind == "f" else part.astype(str)
        for part in parts
    ]
    return [", ".join(map(str, names)) for names in zip(*texts, strict=True)]


def label_values(axis: "Axis", labels: Labelled, text: str) -> None:
    """Title the axis of values, and name its ticks if they are ordered categories."""
    axis.set_label_text(text, **AS_TYPED)
    if labels.support_names:
        axis.set_ticks(range(len(labels.support_names)), labels.support_names, **AS_TYPED)


def corner_or_beside(corner: str, n_entries: int) -> dict[str, Any]:
    """The place of a legend. A long one would cover the curves."""
    return {"loc": corner} if n_entries < MOST_NAMED else BESIDE


def add_legend(ax: "Axes", entries: list[tuple[Any, str]], **options: Any) -> None:
    """A legend that keeps every label as it is, even one that starts with an underscore."""
    if not entries:
        return
    defaults: Mapping[str, Any] = {"fontsize": "small", "framealpha": 0.85}
    legend = ax.legend([handle for handle, _ in entries], ["-"] * len(entries), **{**defaults, **options})
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **AS_TYPED)


def by_size(sizes: Floats, lacking: str) -> Ints:
    """The groups that have rows, from the smallest up. ``lacking`` words what is amiss if none has."""
    if not sizes.any():
        raise ValueError(f"None of these groups has any rows, so there is {lacking}.")
    return np.argsort(sizes, kind="stable")[(sizes == 0).sum() :]


def check_few_levels(labels: Labelled, otherwise: str = "") -> None:
    if (n_levels := len(labels.levels)) > MOST_NAMED:
        raise ValueError(
            f"{n_levels} levels are too many to tell apart. Choose up to {MOST_NAMED} with `tau=`{otherwise}."
        )


def drawn_groups(estimates: Floats, most: int = MOST_GROUPS) -> Ints:
    """At most so many groups, evenly spaced from the lowest estimate to the highest."""
    return spread_out(np.argsort(estimates, kind="stable"), most)


def named_groups(means: Floats) -> Ints:
    """The groups that get a colour and a name: all of a few, or the lowest, middle and highest of many."""
    return np.arange(len(means)) if len(means) <= MOST_NAMED else drawn_groups(means, 3)


def draw_others(ax: "Axes", curves: list[Floats], n_others: int) -> tuple[Any, str]:
    """Grey curves for the groups that go unnamed, and their legend entry."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    ax.add_collection(LineCollection(curves, colors="0.6", linewidths=0.4, alpha=0.4, zorder=1))
    label = f"{n_others} others" if len(curves) == n_others else f"{len(curves)} of {n_others:,} others"
    return Line2D([], [], color="0.6", linewidth=0.8), label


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


def bulk_limits(low_edges: Floats, high_edges: Floats, cdf: Floats) -> tuple[float, float]:
    """Limits that leave out the far tails of distributions, whose support may reach a long way."""
    cdf = cdf.reshape(-1, cdf.shape[-1])[:, :-1]

    def span(level: float) -> tuple[float, float]:
        return low_edges[(cdf <= level).sum(axis=1).min()], high_edges[(cdf < 1 - level).sum(axis=1).max()]

    (low, high), (inner_low, inner_high) = span(0.005), span(0.15)
    reach = 2 * (inner_high - inner_low) or np.inf
    return padded(max(low, inner_low - reach), min(high, inner_high + reach))
