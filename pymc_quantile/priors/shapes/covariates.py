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
from pymc_quantile.priors.tuning import tuning

_MOST_GROUPS = 500  # the regression is fitted to at most this many, which bounds its time


def _read_covariates(covariates: ArrayLike, data: Tabulation) -> Floats:
    """Groups by columns that span the same as the covariates, with mean 0 and variance 1, after a column of ones."""
    n_groups = len(data.groups)
    try:
        values = np.ma.filled(np.ma.asarray(covariates, np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            "`covariates` must be numbers. For a factor, pass a column of 0 and 1 for each category, such as "
            '`pandas.get_dummies(data.align(frame, "column"))`.'
        ) from None
    if values.ndim not in (1, 2) or len(values) != n_groups:
        raise ValueError(
            f"`covariates` needs one row for each of the {n_groups:,} groups, got the shape {values.shape}. "
            "`data.align(frame, column)` gives that. For a covariate that varies within groups, use `regress`."
        )
    # A pandas index that names the groups, as after `groupby`, need not have them in the tabulation's order.
    labels = list(covariates.index if isinstance(covariates, pd.Series | pd.DataFrame) else [])
    if set(labels) == set(data.groups.tolist()) and labels not in (data.groups.tolist(), [*range(n_groups)]):
        raise ValueError(
            "`covariates` has the groups in another order than `data`. Take `.loc[data.groups]` of it, here and "
            "in your model, or use `data.align(frame, column)`."
        )
    values = values.reshape(n_groups, -1)
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise ValueError(
            f"`covariates` is missing, masked or infinite for group {str(data.groups[bad.argmax()])!r}. Fill it in."
        )
    values = values[:, np.ptp(values, axis=0) > 0]
    standardised = (values - values.mean(axis=0)) / values.std(axis=0)
    directions, lengths, _ = np.linalg.svd(standardised, full_matrices=False)
    columns = np.sqrt(n_groups) * directions[:, lengths > 1e-8 * np.sqrt(n_groups)]
    return np.column_stack([np.ones(n_groups), columns])


def positions_and_widths(cdfs: Floats, edges: Floats, least_width: float = 0.0) -> Floats:
    """Two rows: each distribution's median, and the log width of its middle 70%, on the scale of ``edges``."""
    low, middle, high = np.transpose([np.interp([0.15, 0.5, 0.85], cdf, edges) for cdf in cdfs])
    return np.array([middle, np.log(high - low + least_width)])


class _Pilot:
    """A regression of the groups' positions and log widths on ``columns``, with bivariate Student's errors.

    Its parameters are the two log scales of the errors, the slope of width on position, and the coefficients.
    """

    def __init__(self, prior: ThetaPrior, edges: Floats, columns: Floats, evidences: Floats) -> None:
        cdfs = np.pad(prior.shapes.cumsum(axis=1) / prior.shapes.sum(axis=1, keepdims=True), [(0, 0), (1, 0)])
        raw = positions_and_widths(cdfs, edges)
        low, middle, high = np.quantile(raw, [0.16, 0.5, 0.84], 1, weights=prior.share, method="inverted_cdf")
        sds = np.maximum((high - low) / 2, 1e-9 * np.ptp(raw, axis=1))
        self.features, self.freedom = (raw - middle[:, None]) / sds[:, None], tuning().freedoms[0]
        # A share is a density times the area that its shape stands for. A kernel estimate gives that density.
        covariance = np.cov(self.features.clip(-4, 4), aweights=prior.share, ddof=0) + 1e-4 * np.eye(2)
        white = np.linalg.solve(np.linalg.cholesky(covariance), self.features)
        kernel = np.exp(-0.5 * sum((own[:, None] - own) ** 2 for own in white) / tuning().bandwidth ** 2)
        self.log_areas = np.log(prior.share / (kernel @ prior.share))

        chances = softmax(evidences + self.log_areas - (self.features**2).sum(axis=0) / 2, axis=1)
        start = np.append([-0.5, -0.5, 0.0], np.linalg.lstsq(columns, chances @ self.features.T)[0].T)
        bounds = [(least, 1.0) for least in np.log(tuning().least_scatter)]
        bounds += [(-np.inf, np.inf)] * (len(start) - 2)
        options = {"maxiter": 30, "ftol": 1e-5}
        self.fit = minimize(self._loss, start, (columns, evidences), jac=True, bounds=bounds, options=options)

    def _errors(self, parameters: Floats, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """Groups by shapes: the standardised errors of position and width, and the log shares."""
        position, width = self.features[:, None] - (parameters[3:].reshape(2, -1) @ columns.T)[..., None]
        scatter = np.exp(parameters[:2])
        position, width = position / scatter[0], (width - parameters[2] * position) / scatter[1]
        logs = -(self.freedom + 2) / 2 * np.log1p((position**2 + width**2) / self.freedom)
        return position, width, log_softmax(logs + self.log_areas, axis=1)

    def _loss(self, parameters: Floats, columns: Floats, evidences: Floats) -> tuple[float, Floats]:
        """Minus the log posterior under standard normal priors, per group, and its gradient."""
        position, width, logs = self._errors(parameters, columns)
        totals = logsumexp(logs + evidences, axis=1)
        pull = np.exp(logs + evidences - totals[:, None]) - np.exp(logs)
        pull *= (self.freedom + 2) / (self.freedom + position**2 + width**2)
        scatter, n = np.exp(parameters[:2]), len(columns)
        of_width = (pull * width).sum(axis=1) / scatter[1]
        of_position = (pull * position).sum(axis=1) / scatter[0] - parameters[2] * of_width
        of_scatters = [(pull * position**2).sum(), (pull * width**2).sum()]
        of_slope = (pull * position * width).sum() * scatter[0] / scatter[1]
        gradient = np.concatenate([of_scatters, [of_slope], of_position @ columns, of_width @ columns])
        return (parameters @ parameters / 2 - totals.sum()) / n, (parameters - gradient) / n

    def shares(self, columns: Floats) -> Floats:
        blocks = np.array_split(columns, 1 + len(columns) // _MOST_GROUPS)
        return np.vstack([np.exp(self._errors(self.fit.x, block)[2]) for block in blocks])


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
    edges, unmoved = data.edges, tuning().unmoved_share
    scales = [edges] + ([np.log(np.maximum(edges, edges[1] / 2))] if edges[0] >= 0 else [])
    pilots = [_Pilot(prior, scale, columns[usable], evidences) for scale in scales]
    shares = min(pilots, key=lambda pilot: pilot.fit.fun).shares(columns)
    shares = unmoved * prior.share + (1 - unmoved) * prior.share.sum() * shares
    return replace(prior, share=shares, covariates=columns)
