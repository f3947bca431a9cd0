"""`ConditionalQuantile`: any expression of a PyMC model as the quantile of its rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc import modelcontext
from pymc.data import MinibatchOp
from pymc.distributions.distribution import Continuous
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.tilted import Curves
from pymc_quantile.data.keywords import refuse_unknown
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.distributions.ancestry import is_fixed
from pymc_quantile.distributions.observations import note_origins
from pymc_quantile.distributions.parameters import current_shape
from pymc_quantile.distributions.pilot_inputs import PilotInputs, find_inputs, match_inputs
from pymc_quantile.distributions.tilted_variable import ConditionalQuantileRV, Law, Observed, position_of
from pymc_quantile.residuals.learning import (
    ROW_KEYWORDS,
    LearnedResiduals,
    present_value,
    read_rows,
    read_tau,
)
from pymc_quantile.residuals.ties import Ties

_MODEL_KEYWORDS = ("rng", "dims", "initval", "transform", "default_transform", "shape", "size", "total_size")


class _Parts(NamedTuple):
    """A variable's tensors, in the order of its parameters, and the rest."""

    parameters: list[Any]
    law: Law


def _parts(
    quantile: TensorVariable, shift: TensorLike, learned: LearnedResiduals, inputs: PilotInputs
) -> _Parts:
    residuals, (curves, follow) = learned.residuals, inputs.curves(learned)
    own = residuals.curves(learned.design[:1000], [])
    cell = residuals.ties.step * np.median(tilted.height(own, residuals.tau, own.centre)[1])
    # Rounding to a cell that holds under 1% of the values changes nothing that a table can show.
    has_cells = bool(cell * residuals.tau * (1 - residuals.tau) > 0.01)
    law = Law(residuals.tau, curves.knots, residuals.ties, has_cells, covariates=learned.covariates)
    if inputs.groupings:
        shift, profile = inputs.profile(learned, quantile, shift)
        law = replace(law, has_groups=True, profile=profile)
    return _Parts([quantile, 0.0 if shift is None else shift, follow, *curves[1:]], law)


def _observe(
    name: str, parts: _Parts, observed: TensorLike, rows: PatternRows, **options: Any
) -> TensorVariable:
    """Register a variable whose size follows its parameters, unless ``options`` give one."""
    position = position_of(*map(present_value, parts.parameters[3:5]))
    law = replace(parts.law, observed=Observed(np.asarray(present_value(observed), float), rows, position))
    if not {"shape", "size", "dims"} & {name for name, given in options.items() if given is not None}:
        vectors = [
            one for one in map(pt.as_tensor, parts.parameters[:5]) if one.ndim and one.type.shape != (1,)
        ]
        options["shape"] = vectors[0].shape if vectors else None
    options |= {"_parts_at_hand": parts._replace(law=law), "observed": observed}
    term = Continuous.__new__(ConditionalQuantile, name, **options)
    note_origins(term, None, None)
    return term


def observe_rows(
    name: str,
    quantile: TensorVariable,
    tau: float,
    curves: Curves,
    rows: PatternRows,
    shift: TensorLike = 0.0,
    ties: Ties | None = None,
    leverages: Floats | None = None,
    **options: Any,
) -> TensorVariable:
    """Add an observed variable from curves that are at hand, with one for each row. ``shift`` moves them as it is."""
    law = Law(tau, curves.knots, ties or Ties(), leverages=leverages)
    return _observe(name, _Parts([quantile, shift, 0.0, *curves[1:]], law), rows.rough, rows, **options)


def _as_quantile(quantile: TensorLike) -> TensorVariable:
    if quantile is None:
        raise TypeError("`ConditionalQuantile` needs `quantile`, the expression that is each row's quantile.")
    return pt.as_tensor(quantile if isinstance(quantile, Variable) else np.asarray(quantile)).astype(
        "float64"
    )


def _fixed(name: str, given: Any) -> Any:
    if isinstance(given, Variable) and (
        isinstance(given.owner and given.owner.op, MinibatchOp) or not is_fixed(given)
    ):
        raise TypeError(
            f"`{name}` must be data, as the residual distribution is learned from it before sampling. It cannot be "
            "random, or a minibatch."
        )
    return given


def _check_residuals(residuals: Any, tau: TensorLike) -> None:
    if not isinstance(residuals, LearnedResiduals):
        raise TypeError(
            "`residuals` must be what `pmq.learn_residuals` returns. It can be left out only with `observed=`, "
            "which `.dist()` does not have."
        )
    if tau is not None and not np.isclose(
        read_tau(_fixed("tau", tau)), residuals.residuals.tau, rtol=1e-9, atol=0
    ):
        raise ValueError(
            f"`residuals` were learned for `tau={residuals.residuals.tau:g}`. Learn them for this level."
        )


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
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_quantile as pmq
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
        remedies = {
            "mu": "The location is `quantile`.",
            **dict.fromkeys(
                ("b", "sigma", "kappa"), "There is no scale to give: it is learned from the rows."
            ),
            "total_size": "Minibatches are not taken, as the pilot learns from all rows.",
        }
        refuse_unknown("ConditionalQuantile", kwargs, (*ROW_KEYWORDS, *_MODEL_KEYWORDS), remedies)
        about_rows = {
            key: _fixed(key, given) for key in ROW_KEYWORDS if (given := kwargs.pop(key, None)) is not None
        }
        given = {
            "covariates": _fixed("covariates", covariates),
            "group": _fixed("group", group),
            "shift": shift,
        }
        if observed is None and not {"lower", "upper"} & set(about_rows):
            if about_rows:
                raise TypeError(
                    f"`{next(iter(about_rows))}` describes observed rows, so it needs `observed`."
                )
            return super().__new__(cls, name, quantile, tau, residuals=residuals, **given, **kwargs)

        quantile, rows = _as_quantile(quantile), read_rows(_fixed("observed", observed), about_rows)
        n_rows = len(rows.lower)
        if (shape := current_shape(quantile)) not in ((), (1,), (n_rows,), (None,)):
            raise ValueError(
                f"`quantile` has shape {shape}, but needs one entry for each of the {n_rows:,} rows."
            )
        if residuals is None:
            if tau is None:
                raise TypeError("`ConditionalQuantile` needs `tau`, the level of the quantile.")
            inputs = find_inputs(quantile, n_rows, **given)
            residuals = inputs.learn(rows, read_tau(_fixed("tau", tau)))
        else:
            _check_residuals(residuals, tau)
            inputs = match_inputs(quantile, residuals, n_rows, covariates, group)
        if not isinstance(observed, Variable):
            observed = _as_recorded(observed, rows)
        return _observe(name, _parts(quantile, shift, residuals, inputs), observed, rows, **kwargs)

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
        _parts_at_hand: _Parts | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model, as for `pm.Censored`. It needs ``residuals``."""
        parts = _parts_at_hand
        if parts is None:
            _check_residuals(residuals, tau)
            quantile = _as_quantile(quantile)
            inputs = match_inputs(
                quantile, residuals, None, _fixed("covariates", covariates), _fixed("group", group)
            )
            parts = _parts(quantile, shift, residuals, inputs)
        return super().dist(parts.parameters, law=parts.law, **kwargs)


def _as_recorded(observed: TensorLike, rows: PatternRows) -> Floats:
    """The values as given, or one number for each row where bounds stand in for some."""
    values = np.asarray(pd.to_numeric(np.ravel(observed), errors="coerce"), float)
    is_whole = (
        values.shape == rows.lower.shape
        and np.isfinite(values).all()
        and np.asarray(observed).dtype.kind != "m"
    )
    return values if is_whole else np.nan_to_num(rows.rough, posinf=0.0, neginf=0.0)
