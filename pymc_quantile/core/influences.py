"""Each row's influence on a regression, which serves for joint levels, for clusters and for leaving a row out.

Near its mode the posterior is that of a linear model, in which a row moves the coefficients by V x s: their
covariance, times its covariates, times its score. Only ratios are taken from that model. They then reshape the draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu
from scipy.special import chdtri, softmax

from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.tilted import Curves

# A cluster with less leverage than this needs no correction for it, and none is corrected for more than the second.
_LEAST_LEVERAGE = 0.01
_MOST_LEVERAGE = 0.9
# Student's tails get at least so many degrees of freedom, which leaves the draws a mean.
_FEWEST_DEGREES = 1.5


class LevelFit(NamedTuple):
    """One level's draws by coefficients, and for each coefficient its prior's standard deviation.

    Each row has a score in its quantile, and the variance of that score. Both are for a weight of 1.
    """

    draws: Floats
    prior_scales: Floats
    scores: Floats
    information: Floats


class Layout(NamedTuple):
    """``design`` takes the coefficients to the patterns' quantiles. Its first ``n_common`` columns are no group's.

    ``terms`` numbers the sets of coefficients that share a learned scale, and is 0 for the others. Clusters and strata
    are codes for each row.
    """

    design: sparse.csr_array
    n_common: int
    terms: Ints
    pattern: Ints
    weight: Floats
    cluster: Ints | None = None
    stratum: Ints | None = None


def row_scores(
    curves: Curves, tau: float, quantile: Floats, lower: Floats, upper: Floats, entry: Floats
) -> tuple[Floats, Floats]:
    """The scores and their variances. Censoring is taken to cost every row the same share of its information."""
    slope = tilted.height(curves, tau, quantile)[1]
    step = 1e-4 / slope
    ends = tilted.log_likelihood(curves, tau, quantile + np.array([-step, step]), lower, upper, entry)
    scores = (ends[1] - ends[0]) / (2 * step)
    return scores, slope**2 * np.mean((scores / slope) ** 2)


def without_each_row(values: Floats, log_likelihood: Floats) -> Floats:
    """The posterior mean of each row's value had that row been left out. Both arguments are draws by rows.

    The importance weights are truncated at √draws times their mean (Ionides, 2008).
    """
    weights = np.minimum(softmax(-log_likelihood, axis=0), len(values) ** -0.5)
    return (weights * values).sum(axis=0) / weights.sum(axis=0)


def _power(matrix: Floats, power: float, least: float = 1e-12) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, least)[..., None, :] ** power @ np.swapaxes(vectors, -1, -2)


class _Influences:
    """One level's linear model, with the common coefficients in coordinates where their covariance is the identity.

    ``of_patterns`` is how a pattern's score moves them, and ``of_priors`` how the score of a coefficient's prior does.
    """

    def __init__(self, layout: Layout, fit: LevelFit) -> None:
        design, n_common = layout.design, layout.n_common
        self.layout, self.fit, self.precision = layout, fit, fit.prior_scales**-2.0
        self.information = np.bincount(layout.pattern, layout.weight * fit.information, design.shape[0])
        gram = design.T @ (design * self.information[:, None]) + sparse.diags_array(self.precision)
        units = sparse.diags_array(gram.diagonal() ** -0.5)
        factor = splu(sparse.csc_array(units @ gram @ units), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        self.solve = lambda right: units @ factor.solve(units @ right)
        columns = self.solve(np.eye(design.shape[1], n_common))
        # With an upper triangular root, each coordinate is one column's effect, apart from the columns before it.
        self.root = np.linalg.cholesky(columns[:n_common][::-1, ::-1])[::-1, ::-1]
        self.of_priors = np.linalg.solve(self.root, columns.T).T
        self.of_patterns = design @ self.of_priors

    def whitened(self, draws: Floats) -> Floats:
        common = draws[:, : self.layout.n_common]
        return np.linalg.solve(self.root, (common - common.mean(axis=0)).T).T

    def by_cluster(self) -> tuple[Floats, Floats, Floats]:
        """Each cluster's influence, the covariance that no cluster accounts for, and each cluster's share of the rest.

        The effects of a group that lies within one cluster belong to it. Influences are corrected for leverage, as
        by Bell and McCaffrey (2002).
        """
        layout, fit = self.layout, self.fit
        cluster = np.unique(np.asarray(layout.cluster), return_inverse=True)[1]
        design, n_clusters = layout.design, cluster.max() + 1

        def summed(of_rows: Floats) -> sparse.csr_array:
            entries = layout.weight * of_rows, (cluster, layout.pattern)
            return sparse.csr_array(entries, (n_clusters, design.shape[0]))

        # The linear model is taken to its own mode, where the scores of the rows and of the priors balance.
        pulls = -self.precision * fit.draws.mean(axis=0) * (layout.terms > 0)
        step = self.solve(design.T @ summed(fit.scores).sum(axis=0) + pulls)
        scores = summed(fit.scores - fit.information * (design @ step)[layout.pattern])
        pulls = pulls - self.precision * step
        information = summed(fit.information)
        touches = sparse.csr_array(information @ abs(design) > 0)
        is_nested = (touches.sum(axis=0) == 1) & (np.arange(len(pulls)) >= layout.n_common)
        owned = sparse.csr_array(touches * is_nested)
        influences = scores @ self.of_patterns + (owned * pulls) @ self.of_priors

        sensitivity = np.vstack([self.of_patterns, self.of_priors])
        held = sparse.hstack([information, owned * self.precision], "csr")
        shares = held @ sensitivity**2
        for one in np.flatnonzero(shares.sum(axis=1) > _LEAST_LEVERAGE):
            own = slice(held.indptr[one], held.indptr[one + 1])
            part = sensitivity[held.indices[own]]
            rest = np.eye(layout.n_common) - part.T @ (part * held.data[own, None])
            influences[one] = _power(rest, -0.5, 1 - _MOST_LEVERAGE) @ influences[one]
        if layout.stratum is not None:
            stratum = np.zeros(n_clusters, np.int64)
            stratum[cluster] = np.unique(layout.stratum, return_inverse=True)[1]
            sizes = np.bincount(stratum)[stratum, None]
            totals = np.column_stack([np.bincount(stratum, column) for column in influences.T])
            # Centring costs one degree of freedom, as did the overall mean, which the leverage has made good.
            correction = sizes / np.maximum(sizes - 1, 1) * (1 - 1 / n_clusters)
            influences = (influences - totals[stratum] / sizes) * np.sqrt(correction)
        unowned = self.of_priors * np.sqrt(self.precision * ~is_nested)[:, None]
        return influences, unowned.T @ unowned, shares


def _widened(model: _Influences, clusters: tuple[Floats, Floats, Floats], uniforms: Floats) -> Floats:
    """Whitened draws with the clusters' covariance, but never a smaller one than their own, and Student's tails."""
    influences, unowned, shares = clusters
    design_effect = influences.T @ influences + unowned
    # Satterthwaite's degrees of freedom. What clusters add to a variance goes with the squares of their shares.
    squares = shares**2 / (shares**2).sum(axis=0)
    parts = shares + np.maximum(design_effect.diagonal() - 1, 0) * squares
    n_strata = 1 if model.layout.stratum is None else len(np.unique(model.layout.stratum))
    degrees = (parts.sum(axis=0) + unowned.diagonal()) ** 2 / (parts**2).sum(axis=0)
    degrees = np.maximum(degrees * (1 - (n_strata + 1) / len(shares)), _FEWEST_DEGREES)
    draws = model.whitened(model.fit.draws) @ _power(design_effect, 0.5, least=1.0)
    return draws * np.sqrt(degrees / chdtri(degrees, uniforms[:, None]))


def _correlations(series: Floats) -> Floats:
    """Of the rows of ``series``, about zero."""
    series = series / (np.linalg.norm(series, axis=1, keepdims=True) + 1e-300)
    products = series @ series.T
    np.fill_diagonal(products, 1.0)
    return products


def _joint_covariance(models: list[_Influences], of_rows: Floats) -> Floats:
    """Of all levels' whitened coefficients. A term's errors are as alike between levels as its estimates are."""
    terms, n_common = models[0].layout.terms, models[0].layout.n_common

    def covariance(parts: list[Floats], correlations: Floats) -> Floats:
        joined = np.hstack(parts)
        return joined.T @ joined * np.kron(correlations, np.ones((n_common, n_common)))

    total = covariance([one.of_patterns * np.sqrt(one.information)[:, None] for one in models], of_rows)
    means = np.array([one.fit.draws.mean(axis=0) for one in models])
    for term in np.unique(terms):
        own = terms == term
        parts = [one.of_priors[own] * np.sqrt(one.precision[own])[:, None] for one in models]
        total += covariance(parts, _correlations(means[:, own]) if term else of_rows)
    return total


def _in_order_of(values: Floats, guide: Floats) -> Floats:
    """Each column's own values, in the order of the guide's."""
    ordered = np.empty_like(values)
    np.put_along_axis(ordered, np.argsort(guide, axis=0), np.sort(values, axis=0), axis=0)
    return ordered


def _coupled(whitened: list[Floats], covariance: Floats) -> list[Floats]:
    """Independent levels' draws, reordered along each axis to have these correlations (Iman and Conover, 1982)."""
    n_levels, n_common = len(whitened), whitened[0].shape[1]
    own = [slice(level * n_common, (level + 1) * n_common) for level in range(n_levels)]
    units = block_diag(*(_power(covariance[part, part], -0.5) for part in own))
    spreads = [np.atleast_2d(np.cov(draws.T)) for draws in whitened]
    standard = np.hstack([one @ _power(spread, -0.5) for one, spread in zip(whitened, spreads, strict=True)])
    ordered = _in_order_of(standard, standard @ _power(units @ covariance @ units, 0.5))
    return [ordered[:, part] @ _power(spread, 0.5) for part, spread in zip(own, spreads, strict=True)]


def adjusted_draws(layout: Layout, fits: Sequence[LevelFit], rng: np.random.Generator) -> list[Floats]:
    """The levels' draws, widened for any clusters, and joint."""
    models, n_common = [_Influences(layout, fit) for fit in fits], layout.n_common
    own = [model.whitened(model.fit.draws) for model in models]
    whitened, clusters = own, []
    if layout.cluster is not None:
        clusters, uniforms = [model.by_cluster() for model in models], rng.random(len(own[0]))
        whitened = [_widened(model, parts, uniforms) for model, parts in zip(models, clusters, strict=True)]
    effects = [fit.draws[:, n_common:] for fit in fits]
    # With fewer draws than coefficients, their covariance is unknown.
    if len(fits) > 1 and len(own[0]) > 2 * n_common:
        scores = np.array([fit.scores * np.sqrt(layout.weight / fit.information) for fit in fits])
        of_rows = _correlations(scores)
        covariance = _joint_covariance(models, of_rows)
        if clusters:
            # The model's own covariance counts as one cluster for each coefficient.
            joined = np.hstack([parts[0] for parts in clusters])
            covariance = joined.T @ joined + covariance * n_common / len(joined)
        moved = _coupled(whitened, covariance)
        # Groups' effects follow the common terms, and what is left of them is as alike as the rows' scores are.
        pairs = list(zip(whitened, effects, strict=True))
        slopes = [np.linalg.lstsq(one, rest - rest.mean(axis=0))[0] for one, rest in pairs]
        left = np.array([rest - one @ slope for (one, rest), slope in zip(pairs, slopes, strict=True)])
        standard = (left - left.mean(axis=1, keepdims=True)) / (left.std(axis=1, keepdims=True) + 1e-300)
        guides = np.tensordot(_power(of_rows, 0.5), standard, 1)
        effects = [_in_order_of(left[i], guides[i]) + moved[i] @ slopes[i] for i in range(len(fits))]
        whitened = moved
    return [
        np.hstack([model.fit.draws[:, :n_common].mean(axis=0) + common @ model.root.T, rest])
        for model, common, rest in zip(models, whitened, effects, strict=True)
    ]
