"""`ConditionalQuantile`: any expression of a PyMC model as the quantile of its rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc import Continuous, modelcontext
from pymc.data import MinibatchOp
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core import tilted
from pymc_quantile.core.checks import refuse_unknown
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.tilted import Curves
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.distributions.ancestry import is_fixed, made_by
from pymc_quantile.distributions.observations import note_origins
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.pilot_inputs import PilotInputs, find_inputs, match_inputs
from pymc_quantile.distributions.tilted_variable import ConditionalQuantileRV, Law, Observed
from pymc_quantile.residuals.learning import ROW_KEYWORDS, LearnedResiduals, read_rows, read_tau
from pymc_quantile.residuals.ties import Ties

_MODEL_KEYWORDS = ("rng", "dims", "initval", "transform", "default_transform", "shape", "size", "total_size")
_REMEDIES = {
    "mu": "The location is `quantile`.",
    **dict.fromkeys(("b", "sigma", "kappa"), "There is no scale to give: it is learned from the rows."),
    "total_size": "Minibatches are not taken, as the pilot learns from all rows.",
}


class _FromParameters(Continuous):
    """The same variable, from the list of its parameters and its ``law``."""

    rv_type = ConditionalQuantileRV
    rv_op = ConditionalQuantileRV.rv_op


def _parts(quantile: Any, shift: Any, learned: LearnedResiduals, inputs: PilotInputs) -> tuple[list, Law]:
    """A variable's parameters and its law."""
    residuals, (curves, follow) = learned.residuals, inputs.curves(learned)
    own = residuals.curves(learned.design[:1000], [])
    cell = residuals.ties.step * np.median(tilted.height(own, residuals.tau, own.centre)[1])
    # Rounding to a cell that holds under 1% of the values changes nothing that a table can show.
    has_cells = bool(cell * residuals.tau * (1 - residuals.tau) > 0.01)
    law = Law(residuals.tau, curves.knots, residuals.ties, has_cells, covariates=learned.covariates)
    if inputs.groupings:
        shift, profile = inputs.profile(learned, quantile, shift)
        law = replace(law, profile=profile)
    return [quantile, 0.0 if shift is None else shift, follow, *curves[1:]], law


def _observe(name: str, parameters: list, law: Law, observed: Any, rows: PatternRows, **options: Any) -> Any:
    """Register a variable whose size follows its parameters, unless ``options`` give one."""
    position = np.append(*map(current_value, parameters[3:5]))
    law = replace(law, observed=Observed(np.asarray(current_value(observed), float), rows, position))
    if all(options.get(key) is None for key in ("shape", "size", "dims")):
        vectors = [one for one in map(pt.as_tensor, parameters[:5]) if one.type.shape not in ((), (1,))]
        options["shape"] = vectors[0].shape if vectors else None
    return note_origins(_FromParameters(name, parameters, law=law, observed=observed, **options))


def observe_rows(
    name: str,
    quantile: TensorVariable,
    tau: float,
    curves: Curves,
    rows: PatternRows,
    shift: TensorLike = 0.0,
    ties: Ties | None = None,
    leverages: Floats | None = None,
) -> TensorVariable:
    """Add an observed variable from curves that are at hand, with one for each row. ``shift`` moves them as it is."""
    law = Law(tau, curves.knots, ties or Ties(), leverages=leverages)
    return _observe(name, [quantile, shift, 0.0, *curves[1:]], law, rows.rough, rows)


def _as_quantile(quantile: TensorLike) -> TensorVariable:
    if quantile is None:
        raise TypeError("`ConditionalQuantile` needs `quantile`, the expression that is each row's quantile.")
    tensor = pt.as_tensor(quantile if isinstance(quantile, Variable) else np.asarray(quantile))
    return tensor.astype("float64")


def _as_recorded(observed: TensorLike, rows: PatternRows) -> Floats:
    """The values as given, or one number for each row where bounds stand in for some."""
    values = np.asarray(pd.to_numeric(np.ravel(observed), errors="coerce"), float)
    are_numbers = np.isfinite(values).all() and np.asarray(observed).dtype.kind != "m"
    is_whole = are_numbers and values.shape == rows.lower.shape
    return values if is_whole else np.nan_to_num(rows.rough, posinf=0.0, neginf=0.0)


def _check_data(**arguments: Any) -> None:
    for name, given in arguments.items():
        if isinstance(given, Variable) and (made_by(given, MinibatchOp) or not is_fixed(given)):
            raise TypeError(
                f"`{name}` must be data, as the residual distribution is learned from it before sampling. It cannot be "
                "random, or a minibatch."
            )


def _check_residuals(residuals: Any, tau: TensorLike) -> None:
    if not isinstance(residuals, LearnedResiduals):
        raise TypeError(
            "`residuals` must be what `pmq.learn_residuals` returns. It can be left out only with `observed=`, "
            "which `.dist()` does not have."
        )
    level = residuals.residuals.tau
    if tau is not None and not np.isclose(read_tau(tau), level, rtol=1e-9, atol=0):
        raise ValueError(f"`residuals` were learned for `tau={level:g}`. Learn them for this level.")


class ConditionalQuantile(Continuous):
    r"""A distribution for each row, whose τ-quantile is any expression of the model.

    Use it where you would use `pm.AsymmetricLaplace`. A pilot fit learns each row's distribution G, and the curve H
    that carries G onto the standard asymmetric Laplace law. With :math:`\rho(u) = u (\tau - 1[u < 0])`,

    .. math:: p(y \mid q) = \tau (1 - \tau) \exp\{-\rho(H(y) - H(q))\} H'(y).

    Its τ-quantile is exactly q, and its support is the real line. The estimate rests on which rows lie below q, and G
    sets the width of its interval.

    .. plot:: conditional_quantile.py

    Parameters
    ----------
    name : str
        The variable's name.
    quantile : tensor_like
        Each row's quantile.
    tau : float
        Its level, between 0 and 1.
    covariates : array_like, table or pm.Data, optional
        What the rows' distributions depend on. Those in the graph of ``quantile`` are found without it.
    group : array_like or pm.Data, optional
        Each row's group, or a list of such vectors. Codes that index a variable in ``quantile`` are found without it.
    shift : tensor_like, optional
        The part of ``quantile`` that moves a row's whole distribution, such as ``u[g]``. By default small groups'
        distributions move with their quantiles.
    residuals : LearnedResiduals, optional
        A pilot fit from `learn_residuals`. ``.dist()`` needs it. With ``observed`` it is learned for you.
    observed : array_like or pm.Data, optional
        One value for each row. Sampling against other values or covariates later is an error.
    **kwargs
        ``event``, ``right_censored``, ``left_censored``, ``lower``, ``upper``, ``limit``, ``entry``, ``count`` and
        ``bounds``, as arrays, with the meanings that they have in `tabulate`. Also PyMC's ``dims`` and ``shape``.

    See Also
    --------
    learn_residuals, attach, regress

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_quantile as pmq
    >>> x, noise = np.random.default_rng(1).normal(size=(2, 200))
    >>> with pm.Model() as model:
    ...     line = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", x)
    ...     y = pmq.ConditionalQuantile("y", quantile=line, tau=0.9, observed=x + noise)
    >>> model.observed_RVs
    [y]
    """

    rv_type = ConditionalQuantileRV
    rv_op = ConditionalQuantileRV.rv_op

    def __new__(
        cls,
        name: str,
        quantile: TensorLike = None,
        tau: float | None = None,
        *,
        covariates: Any = None,
        group: Any = None,
        shift: TensorLike = None,
        residuals: LearnedResiduals | None = None,
        observed: TensorLike = None,
        **kwargs: Any,
    ) -> TensorVariable:
        modelcontext(None)
        refuse_unknown("ConditionalQuantile", kwargs, (*ROW_KEYWORDS, *_MODEL_KEYWORDS), _REMEDIES)
        about_rows = {key: given for key in ROW_KEYWORDS if (given := kwargs.pop(key, None)) is not None}
        _check_data(tau=tau, covariates=covariates, group=group, observed=observed, **about_rows)
        if observed is None and not {"lower", "upper"} & set(about_rows):
            if about_rows:
                raise TypeError(f"`{min(about_rows)}` describes observed rows, so it needs `observed`.")
            kwargs |= {"covariates": covariates, "group": group, "shift": shift, "residuals": residuals}
            return super().__new__(cls, name, quantile, tau, **kwargs)

        quantile, rows = _as_quantile(quantile), read_rows(observed, about_rows)
        n_rows = len(rows.lower)
        if (shape := current_shape(quantile)) not in ((), (1,), (n_rows,), (None,)):
            raise ValueError(f"`quantile` has shape {shape}, but needs an entry for each of {n_rows:,} rows.")
        if residuals is not None:
            _check_residuals(residuals, tau)
            inputs = match_inputs(quantile, residuals, n_rows, covariates, group)
        elif tau is None:
            raise TypeError("`ConditionalQuantile` needs `tau`, the level of the quantile.")
        else:
            inputs = find_inputs(quantile, n_rows, covariates, group, shift)
            residuals = inputs.learn(rows, read_tau(tau))
        if not isinstance(observed, Variable):
            observed = _as_recorded(observed, rows)
        return _observe(name, *_parts(quantile, shift, residuals, inputs), observed, rows, **kwargs)

    @classmethod
    def dist(
        cls,
        quantile: TensorLike = None,
        tau: float | None = None,
        *,
        covariates: Any = None,
        group: Any = None,
        shift: TensorLike = None,
        residuals: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model, as for `pm.Censored`. It needs ``residuals``."""
        _check_data(tau=tau, covariates=covariates, group=group)
        _check_residuals(residuals, tau)
        quantile = _as_quantile(quantile)
        inputs = match_inputs(quantile, residuals, None, covariates, group)
        parameters, law = _parts(quantile, shift, residuals, inputs)
        return super().dist(parameters, law=law, **kwargs)
