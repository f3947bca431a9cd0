"""Shapes that follow covariates: each group favours those whose position and width a pilot regression expects of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.tabulation import Tabulation

# This share of each group's prior stays as it was without covariates, for a group that defies them.
_UNMOVED = 0.02
_MOST_GROUPS = 500
# In standard deviations of all the shapes' positions and widths: the smoothing of their density, and the least
# scatter about the pilot, which keeps several shapes within any group's reach.
_BANDWIDTH = 0.4
_LEAST_SCATTER = np.array([0.05, 0.4])
_FREEDOM = 7


def _check_order(covariates: ArrayLike, data: Tabulation) -> None:
    """A pandas index that names the groups, as after ``groupby``, need not have them in the tabulation's order."""
    index = getattr(covariates, "index", None)
    if isinstance(index, pd.Index) and not index.equals(pd.RangeIndex(len(index))):
        groups = data.groups.tolist()
        if set(index) == set(groups) and index.tolist() != groups:
            raise ValueError(
                "`covariates` has the groups in another order than `data`. Take `.loc[data.groups]` of it, here and "
                "in your model, or use `data.align(frame, column)`."
            )


def _read_covariates(covariates: ArrayLike, data: Tabulation) -> Floats:
    """Groups by columns that span the same as the covariates, with mean 0 and variance 1, after a column of ones."""
    try:
        values = np.ma.filled(np.ma.asarray(covariates, np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            "`covariates` must be numbers. For a factor, pass a column of 0 and 1 for each level, such as "
            '`pandas.get_dummies(data.align(frame, "column"))`.'
        ) from None
    if values.ndim not in (1, 2) or len(values) != len(data.groups):
        raise ValueError(
            f"`covariates` needs one row for each of the {len(data.groups):,} groups, got the shape {values.shape}. "
            "`data.align(frame, column)` gives that. For a covariate that varies within groups, use `regress`."
        )
    _check_order(covariates, data)
    values = values.reshape(len(values), -1)
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise ValueError(
            f"`covariates` is missing, masked or infinite for group {str(data.groups[bad.argmax()])!r}. Fill it in."
        )
    values = values[:, np.ptp(values, axis=0) > 0]
    directions, lengths, _ = np.linalg.svd(
        (values - values.mean(axis=0)) / values.std(axis=0), full_matrices=False
    )
    return np.column_stack(
        [np.ones(len(values)), np.sqrt(len(values)) * directions[:, lengths > 1e-8 * np.sqrt(len(values))]]
    )


def _features(prior: ThetaPrior, edges: Floats) -> Floats:
    """Each shape's median and log spread on the scale of ``edges``, standardised: two rows."""
    cdfs = np.pad(prior.shapes.cumsum(axis=1) / prior.shapes.sum(axis=1, keepdims=True), [(0, 0), (1, 0)])
    low, middle, high = np.transpose([np.interp([0.15, 0.5, 0.85], cdf, edges) for cdf in cdfs])
    features = np.array([middle, np.log(high - low)])
    low, middle, high = np.quantile(
        features, [0.16, 0.5, 0.84], axis=1, weights=prior.share, method="inverted_cdf"
    )
    return (features - middle[:, None]) / np.maximum((high - low) / 2, 1e-9 * np.ptp(features, axis=1))[
        :, None
    ]


class _Pilot:
    """A regression of the groups' positions and widths, with Student's errors, on one scale."""

    def __init__(self, prior: ThetaPrior, edges: Floats) -> None:
        self.features = _features(prior, edges)
        covariance = np.cov(self.features.clip(-4, 4), aweights=prior.share, ddof=0) + 1e-4 * np.eye(2)
        white = np.linalg.solve(np.linalg.cholesky(covariance), self.features)
        distances = sum((own[:, None] - own) ** 2 for own in white)
        # A share is a density times the area that its shape stands for.
        self.log_areas = np.log(prior.share / (np.exp(-0.5 * distances / _BANDWIDTH**2) @ prior.share))

    def _errors(self, parameters: Floats, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """Groups by shapes: how far the position and the width lie from the pilot's, and the log shares."""
        position, width = self.features[:, None] - (parameters[3:].reshape(2, -1) @ columns.T)[..., None]
        scatter = np.exp(parameters[:2])
        width = (width - parameters[2] * position) / scatter[1]
        position = position / scatter[0]
        logs = -(_FREEDOM + 2) / 2 * np.log1p((position**2 + width**2) / _FREEDOM)
        return position, width, log_softmax(logs + self.log_areas, axis=1)

    def fit(self, columns: Floats, evidences: Floats) -> float:
        """Returns minus the log posterior. The parameters are two log scatters, width on position, and the slopes."""

        def objective(parameters: Floats) -> tuple[float, Floats]:
            position, width, logs = self._errors(parameters, columns)
            totals = logsumexp(logs + evidences, axis=1)
            pull = np.exp(logs + evidences - totals[:, None]) - np.exp(logs)
            pull *= (_FREEDOM + 2) / (_FREEDOM + position**2 + width**2)
            scatter = np.exp(parameters[:2])
            of_width = (pull * width).sum(axis=1) / scatter[1]
            of_position = (pull * position).sum(axis=1) / scatter[0] - parameters[2] * of_width
            of_scatters = [(pull * position**2).sum(), (pull * width**2).sum()]
            of_tilt = (pull * position * width).sum() * scatter[0] / scatter[1]
            slope = np.concatenate([of_scatters, [of_tilt], of_position @ columns, of_width @ columns])
            return (parameters @ parameters / 2 - totals.sum()) / len(columns), (parameters - slope) / len(
                columns
            )

        means = (
            softmax(evidences + self.log_areas - (self.features**2).sum(axis=0) / 2, axis=1) @ self.features.T
        )
        start = np.append([-0.5, -0.5, 0.0], np.linalg.lstsq(columns, means)[0].T)
        bounds = [(least, 1.0) for least in np.log(_LEAST_SCATTER)] + [(None, None)] * (len(start) - 2)
        found = minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 30, "ftol": 1e-5},
        )
        self.parameters = found.x
        return found.fun

    def shares(self, columns: Floats) -> Floats:
        blocks = np.array_split(columns, 1 + len(columns) // _MOST_GROUPS)
        return np.vstack([np.exp(self._errors(self.parameters, block)[2]) for block in blocks])


def following_covariates(prior: ThetaPrior, data: Tabulation, covariates: ArrayLike) -> ThetaPrior:
    """``prior``, which was learned without the covariates, with a row of shares for each group."""
    columns = _read_covariates(covariates, data)
    usable = np.flatnonzero((data.n_rows > 0) & ~sampled_groups(data))
    if columns.shape[1] == 1:
        return prior
    if not len(prior.shapes) or not len(usable):
        # The likelihoods refuse one α for all groups if these are too small for it.
        return ThetaPrior(prior.alpha, support=prior.support)
    usable = np.sort(np.random.default_rng(0).permutation(usable)[:_MOST_GROUPS])
    counts, _ = group_counts(data.take(usable))
    evidences = prior.log_evidences(counts)
    evidences += prior.log_tilts(counts, evidences)
    # Covariates may add to the values or multiply them.
    edges = data.edges
    scales = [edges] + ([np.log(np.maximum(edges, edges[1] / 2))] if edges[0] >= 0 else [])
    pilot = min(
        (_Pilot(prior, scale) for scale in scales), key=lambda own: own.fit(columns[usable], evidences)
    )
    return replace(
        prior,
        share=_UNMOVED * prior.share + (1 - _UNMOVED) * prior.share.sum() * pilot.shares(columns),
        covariates=columns,
    )
