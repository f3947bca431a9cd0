"""The likelihood of a group's quantile when its α is itself unknown: one of many shapes, or else a common α.

The prior on θ is then a mixture of Dirichlets. As in the paper, it is cut to the region of k and renormalised.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.format_2_tilts import format_2_tilts
from pymc_quantile.core.likelihood import broadcast_log_likelihood, log_joint_table
from pymc_quantile.core.mixed_cells import fill_mixed_cells
from pymc_quantile.core.shape_evidence import by_cell, log_evidences, log_tilts

# A shape with less of a group's posterior than this is left out for that group.
_NEGLIGIBLE = 1e-8
# A group takes its shapes in blocks of this many states. A state, one censored row under one shape, has 32 bytes.
_MOST_STATES = 4_000_000


class Shapes(NamedTuple):
    """Rows of α with one whole total mass, and each one's prior probability. The common α has the rest.

    ``tilt``, groups by shapes, fixes the `log_tilts`, which must not follow imputed values. ``from_format_2``
    marks the shapes of a saved result that was fitted with other tilts.
    """

    alpha: Floats
    share: Floats
    tilt: Floats | None = None
    from_format_2: bool = False

    def of_groups(self, rows: Any) -> "Shapes":
        """The mixture for some of the groups."""
        return self if self.tilt is None else self._replace(tilt=self.tilt[rows])


def weigh_shapes(shapes: Shapes, counts: Ints, right: Ints, left: Ints) -> tuple[Floats, Floats]:
    """Groups by shapes: the log tilts, and log Pr(shape, values) with them."""
    logs = log_evidences(shapes.alpha, counts, right, left)
    rule = format_2_tilts if shapes.from_format_2 else log_tilts
    if (tilts := shapes.tilt) is None:
        tilts = rule(shapes.alpha, shapes.share, logs, counts, right, left)
    logs += tilts
    logs += np.log(shapes.share)
    return tilts, logs


def _log_joint_of_shapes(shapes: Shapes, counts: Ints, censored: Ints, levels: Floats, way: int) -> Floats:
    """The shapes' part of the joint, groups by levels by cells. ``way`` is −1 for left-censored values."""
    alpha, exact, bounded = shapes.alpha[:, ::way], as_ints(counts[:, ::way]), as_ints(censored[:, ::way])
    _, logs = weigh_shapes(shapes._replace(alpha=alpha), exact, bounded, bounded[:, :0])
    top = logs.max(axis=1, keepdims=True)
    weights = np.exp(logs - top)
    weights[weights < _NEGLIGIBLE] = 0.0
    total = weights.sum(axis=1, keepdims=True)
    weights /= total

    n_censored = bounded.sum(axis=1)
    totals = exact.sum(axis=1) + n_censored + round(alpha[0].sum())
    at_once = np.maximum(_MOST_STATES // (n_censored + 1), 1)
    cells, (xs, ys) = np.zeros((len(counts), len(levels), counts.shape[1])), (levels, 1.0 - levels)[::way]
    fill_mixed_cells(
        np.argsort(totals), totals, *by_cell(alpha), weights, exact, bounded, xs, ys, at_once, cells
    )
    with np.errstate(divide="ignore"):
        joint = np.log(cells, out=cells)[..., ::way]
    joint += (top + np.log(total))[..., None]
    return joint


def _log_joint(
    shapes: Shapes, counts: Ints, alpha: Floats, levels: Floats, right: Ints, left: Ints
) -> Floats:
    """log Pr(values, quantile in cell) under the mixture, levels by groups by cells."""
    joint = log_joint_table(counts, as_floats(alpha).reshape(1, -1), levels, right, left, None, 1)
    joint += np.log1p(-shapes.share.sum())
    is_left = left.any(axis=1)
    for rows, censored, way in ((~is_left, right, 1), (is_left, left, -1)):
        if rows.any():
            part = _log_joint_of_shapes(shapes.of_groups(rows), counts[rows], censored[rows], levels, way)
            joint[:, rows] = np.logaddexp(joint[:, rows], part.swapaxes(0, 1))
    return joint


def log_mixture_cells(shapes: Shapes, alpha: Floats, tau: ArrayLike) -> Floats:
    """log Pr(quantile in cell) under the mixture, before any data: ([tau], support)."""
    none = np.zeros((1, alpha.size), np.int64)
    cells = _log_joint(shapes._replace(tilt=None), none, alpha, as_floats(np.atleast_1d(tau)), none, none)
    return cells.reshape(*np.shape(tau), -1)


def log_mixture_table(
    shapes: Shapes, counts: ArrayLike, alpha: Floats, tau: ArrayLike, right: ArrayLike, left: ArrayLike
) -> Floats:
    """`log_likelihood_table` under the mixture. Each posterior probability that follows is right to 1e-5."""
    table, levels = as_ints(counts), as_floats(np.atleast_1d(tau))
    out = _log_joint(shapes, table, alpha, levels, as_ints(right, table.shape), as_ints(left, table.shape))
    out -= log_mixture_cells(shapes, alpha, levels)[:, None]
    return out if np.ndim(tau) else out[0]


def likelihood_under(
    shapes: Shapes | None, counts: ArrayLike, alpha: Floats, tau: ArrayLike, right: ArrayLike, left: ArrayLike
) -> Floats:
    """`broadcast_log_likelihood`, under the mixture if there is one. That takes one α and one level."""
    if shapes is None:
        return broadcast_log_likelihood(counts, alpha, tau, right, left)
    shape = np.shape(counts)
    counts, right, left = (as_ints(part, shape).reshape(-1, shape[-1]) for part in (counts, right, left))
    return log_mixture_table(shapes, counts, alpha, np.asarray(tau).item(), right, left).reshape(shape)


def plausible_alphas(
    shapes: Shapes, alpha: Floats, counts: Ints, right: Ints, left: Ints
) -> tuple[Floats, Floats, Floats]:
    """The α's that one group may have, their log prior shares with the tilts, and log Pr(α, its values)."""
    rows = counts[None], right[None], left[None]
    [tilts], [logs] = weigh_shapes(shapes, *rows)
    used, log_common = logs >= logs.max() + np.log(_NEGLIGIBLE), np.log1p(-shapes.share.sum())
    return (
        np.vstack([alpha, shapes.alpha[used]]),
        np.append(log_common, (np.log(shapes.share) + tilts)[used]),
        np.append(log_common + log_evidences(alpha[None], *rows), logs[used]),
    )
