"""The functions of the covariates that G's position and spread may follow."""

from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.tilted import Array

# The most features of each kind, over all columns. They bound the cost; the penalties choose the smoothness.
_CURVE_PIECES = 40
_INTERACTIONS = 64
_SPREAD_PIECES = 36
_SPREAD_PIECES_A_COLUMN = 12
# Up to this many columns, each has a prior variance of its own.
_FEW_COLUMNS = 8


def clipped(values: Array, low: Array, high: Array, xp: Any) -> Array:
    """PyTensor's own `clip` loops in Python when its graph is not compiled."""
    return xp.minimum(xp.maximum(values, low), high)


class Basis(NamedTuple):
    """Features that are products of two ramps. A ramp is a column, less a middle, over a width, and clipped.

    ``ramps`` has the rows (middle, width, low, high), and its first ramp is the constant 1.
    """

    columns: Ints
    ramps: Floats
    pairs: Ints

    def features(self, design: Array, xp: Any = np) -> Array:
        middle, width, low, high = self.ramps
        padded = xp.concatenate([xp.zeros((design.shape[0], 1)), design], axis=1)
        ramps = clipped((padded[:, self.columns + 1] - middle) / width, low, high, xp)
        return ramps[:, self.pairs[:, 0]] * ramps[:, self.pairs[:, 1]] if self.pairs[:, 1].any() else ramps


class Penalty(NamedTuple):
    """The features' coefficients are ``loadings`` times independent normals, with one variance for each block.

    Block 0 is the intercept, whose prior is flat. The last ``n_bounded`` blocks have a variance of at most 1.
    """

    loadings: Floats
    blocks: Ints
    n_bounded: int = 0

    def extended(self, direction: Floats) -> "Penalty":
        """With a block that can undo or double an earlier fit. ``direction`` may name new features.

        Its variance is bounded, as it would otherwise blow up noise that the earlier fit had shrunk.
        """
        loadings = np.pad(self.loadings, ((0, len(direction) - len(self.loadings)), (0, 0)))
        return Penalty(
            np.column_stack([loadings, direction]),
            np.append(self.blocks, self.blocks.max() + 1),
            self.n_bounded + 1,
        )


class _Builder:
    def __init__(self) -> None:
        self.ramps: list[tuple[float, ...]] = [(-1, 0.0, 1.0, 1.0, 1.0)]
        self.pairs = [(0, 0)]
        self.priors: list[tuple[object, list[int], Floats]] = [("intercept", [0], np.ones((1, 1)))]

    def add_ramps(self, column: int, knots: Floats, limit: float = 0.5) -> list[int]:
        first = len(self.ramps)
        for start, width in zip(knots[:-1], np.diff(knots), strict=True):
            self.ramps.append((column, start + width / 2, width, -limit, limit))
        return list(range(first, len(self.ramps)))

    def add_features(self, pairs: list[tuple[int, int]], priors: dict[object, Floats]) -> None:
        features = list(range(len(self.pairs), len(self.pairs) + len(pairs)))
        self.pairs += pairs
        self.priors += [(block, features, loadings) for block, loadings in priors.items()]

    def add(self, column: int, knots: Floats, priors: dict[object, Floats], limit: float = 0.5) -> None:
        self.add_features([(ramp, 0) for ramp in self.add_ramps(column, knots, limit)], priors)

    def finish(self) -> tuple[Basis, Penalty]:
        numbers: dict[object, int] = {}
        loadings, blocks = [], []
        for block, features, part in self.priors:
            loadings.append(np.zeros((len(self.pairs), part.shape[1])))
            loadings[-1][features] = part
            blocks += [numbers.setdefault(block, len(numbers))] * part.shape[1]
        ramps = np.array(self.ramps).T
        basis = Basis(ramps[0].astype(np.int64), ramps[1:], np.array(self.pairs))
        return basis, Penalty(np.hstack(loadings), np.array(blocks))


def _distinct(design: Floats) -> dict[int, Floats]:
    """The sorted values of each column that varies by more than rounding error."""
    values = {column: np.unique(design[:, column]) for column in range(design.shape[1])}
    return {column: own for column, own in values.items() if np.ptp(own) > 1e-13 * np.abs(own).max()}


def _knots(values: Floats, levels: Floats) -> Floats:
    return np.unique(np.quantile(values, levels, method="nearest"))


def _even_knots(values: Floats, n_pieces: int) -> Floats:
    return _knots(values, np.linspace(0, 1, n_pieces + 1))


def position_basis(design: Floats, blocks: Ints, smooth: bool) -> tuple[Basis, Penalty]:
    """The columns themselves and, if ``smooth``, a curve in each and their interactions."""
    builder, distinct = _Builder(), _distinct(design)
    for column, values in distinct.items():
        own = ("line", column if len(distinct) <= _FEW_COLUMNS else None)
        prior = {("smooth", blocks[column]): np.ptp(values)} if blocks[column] else {own: 1.0}
        builder.add(column, values[[0, -1]], {key: np.array([[size]]) for key, size in prior.items()}, np.inf)
    if not smooth:
        return builder.finish()

    curved = {column: values for column, values in distinct.items() if len(values) > 2}
    for column, values in curved.items():
        knots = _even_knots(
            values, max(_CURVE_PIECES // len(curved), 2 if len(curved) > _FEW_COLUMNS else 10)
        )
        widths = np.diff(knots) / np.ptp(knots)
        # The slope is a random walk in a smooth curve, and the level is one in a rough curve.
        walk = np.tril(np.ones((len(widths), len(widths))), -1)[:, :-1] * np.sqrt(widths[1:] + widths[:-1])
        bends = widths[:, None] * (walk - widths @ walk)
        builder.add(column, knots, {("bends", column): bends, ("steps", column): np.diag(np.sqrt(widths))})
    for n_pieces in (12, 8, 5, 3, 2, 1):
        sizes = [min(n_pieces, len(values) - 1) for values in distinct.values()]
        if 0 < sum(one * other for one, other in combinations(sizes, 2)) <= _INTERACTIONS:
            ramps = [
                builder.add_ramps(column, _even_knots(own, n_pieces)) for column, own in distinct.items()
            ]
            for one, other in combinations(ramps, 2):
                pairs = list(product(one, other))
                priors = {"products": np.ones((len(pairs), 1)) / len(pairs), "surfaces": np.eye(len(pairs))}
                builder.add_features(pairs, dict(priors.items()))
            break
    return builder.finish()


def spread_basis(design: Floats, blocks: Ints) -> tuple[Basis, Penalty]:
    """A line in each column's normal scores, and a random walk about it. All are level beyond the data."""
    builder, distinct = _Builder(), _distinct(design)
    plain = [column for column in distinct if not blocks[column]]
    n_curved = sum(len(distinct[column]) > 2 for column in plain)
    n_pieces = int(np.clip(_SPREAD_PIECES // max(n_curved, 1), 1, _SPREAD_PIECES_A_COLUMN))
    for column, values in distinct.items():
        if blocks[column]:
            builder.add(column, values[[0, -1]], {("smooth", blocks[column]): np.array([[np.ptp(values)]])})
            continue
        reach = ndtri(1 - 0.5 / len(values))
        knots = _knots(values, np.r_[0, ndtr(np.linspace(-reach, reach, n_pieces + 1)[1:-1]), 1])
        scores = np.diff(ndtri((np.searchsorted(values, knots) + 0.5) / len(values)))
        own = column if len(plain) <= _FEW_COLUMNS else None
        priors: dict[object, Floats] = {("scores", own): scores[:, None]}
        if len(knots) > 2:
            priors["line", own] = np.diff(knots)[:, None] / np.ptp(knots)
            priors["steps", own] = np.diag(np.sqrt(np.diff(np.searchsorted(values, knots)) / len(values)))
        builder.add(column, knots, priors)
    return builder.finish()
