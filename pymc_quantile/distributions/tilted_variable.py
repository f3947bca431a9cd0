"""The random variable behind `ConditionalQuantile`, and its log probabilities."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Constant, ancestors
from pytensor.raise_op import Assert
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.tilted import Array, Curves
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.distributions.ancestry import is_fixed
from pymc_quantile.distributions.parameters import HUGE, UNCOMPILED, current_value
from pymc_quantile.distributions.random_variable import batch_shape
from pymc_quantile.residuals.ties import Ties


class Profile(NamedTuple):
    """How groups shift the rows that the pilot saw: by the part of (shift − ``target``) outside ``common``.

    The pilot fixed G's position. If the shifts could move it along the covariates, G's form would tell where the
    groups lie on average, and coefficients would lose the error that comes from having only so many groups.
    """

    centre: Floats
    common: Floats
    target: Floats


class Observed(NamedTuple):
    """The values that were observed, their rows, and the curves' centres and scales at the time."""

    values: Floats
    recorded: PatternRows
    position: Floats


@dataclass(frozen=True, eq=False)
class Law:
    """All that a variable needs besides its tensors.

    ``ties`` say how draws are recorded, and ``cells`` whether a value's density is that of its lattice cell.
    """

    tau: float
    knots: Floats
    ties: Ties = field(default_factory=Ties)
    cells: bool = False
    covariates: Floats | None = None
    profile: Profile | None = None  # if there are groups
    observed: Observed | None = None
    leverages: Floats | None = None  # of the observed rows, for Firth's term


class ConditionalQuantileRV(SymbolicRandomVariable):
    """Its parameters are the quantile, the shift, how far G follows its group, and the four fields of the curves."""

    name = "conditional_quantile"
    extended_signature = "[rng],[size],(),(),(),(),(),(k),(k)->[rng],()"
    _print_name = ("ConditionalQuantile", "\\operatorname{ConditionalQuantile}")
    law: Law

    @classmethod
    def rv_op(cls, *parameters: Any, law: Law, size: Any = None, rng: Any = None) -> TensorVariable:
        tensors = [pt.as_tensor(one) for one in parameters]
        if rv_size_is_none(normalize_size_param(size)):
            size = batch_shape(tensors, cls.ndims_params)
        outer = [normalize_rng_param(rng), normalize_size_param(size), *tensors]
        inner_rng, inner_size, *inner = inputs = [value.type() for value in outer]
        next_rng, uniforms = pm.Uniform.dist(size=inner_size, rng=inner_rng).owner.outputs
        quantile, shift, follow, *fields = inner
        curves = _follow(law, Curves(pt.constant(law.knots), *fields), quantile, shift, follow)
        draws = law.ties.record(tilted.inverse_cdf(curves, law.tau, quantile, uniforms, pt), pt)
        draws = pt.specify_shape(draws, pt.empty(outer[1]).type.shape)
        op = cls(inputs=inputs, outputs=[next_rng, draws])
        # PyMC makes the variable again, through `rv_op`, when its size changes.
        op.law, op.rv_op = law, partial(cls.rv_op, law=law)  # type: ignore[method-assign]
        return op(*outer)


def _follow(law: Law, curves: Curves, quantile: Array, shift: Array, follow: Array) -> Curves:
    """At any rows. A small group's distribution moves with its quantile."""
    return curves.moved(follow * (quantile - curves.centre) if law.profile else shift)


def _same(one: Floats, other: Floats) -> bool:
    tolerance = 1e-9 * np.median(np.abs(other))
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=tolerance)


class Parameters:
    """A variable's parameters, with those that depend on data alone worked out once and not at every step."""

    def __init__(self, op: ConditionalQuantileRV, inputs: tuple[TensorVariable, ...]) -> None:
        self.law, self.tau = op.law, op.law.tau
        _, self.size, self.quantile, shift, *self.data = inputs
        if not is_fixed(*self.data):
            raise TypeError("The covariates and groups of a `ConditionalQuantile` must be data.")
        follow, *fields = pytensor.function([], self.data, mode=UNCOMPILED)()
        self.fixed = Curves(self.law.knots, *fields)
        curves, profile = Curves(*map(pt.constant, self.fixed)), self.law.profile
        has_no_shift = isinstance(shift, Constant) and not shift.data.any()
        self.is_still = not follow.any() if profile else has_no_shift
        if self.is_still:
            self.curves = curves
        elif profile is not None and _same(fields[0], profile.centre):
            away = shift - profile.target
            self.curves = curves.moved(follow * (away - pt.dot(profile.common, pt.dot(away, profile.common))))
        else:
            self.curves = _follow(self.law, curves, self.quantile, shift, follow)

    def guarded(self, result: TensorVariable, *more: TensorVariable) -> TensorVariable:
        """With a check that the data are still those that were worked with."""
        shared = [one for one in ancestors([*self.data, *more]) if isinstance(one, TensorSharedVariable)]
        pairs = [(one.ravel(), one.get_value().ravel()) for one in shared]
        checks = [pt.eq(now.size, then.size) & pt.eq(now, then).all() for now, then in pairs]
        message = "The data changed after `ConditionalQuantile` was compiled. Build the model again."
        return Assert(message)(result, *checks) if checks else result

    def sized(self, result: TensorVariable) -> TensorVariable:
        return self.guarded(result + pt.zeros(self.size))

    def observed_logp(self, rows: PatternRows) -> TensorVariable:
        """The same as `tilted.log_likelihood`, but each kind of row costs only what it needs."""
        tau, n_rows = self.tau, len(rows.lower)
        at_quantile, pace = tilted.height(self.curves, tau, self.quantile + np.zeros(n_rows), pt)

        def away(bounds: Floats) -> tuple[Array, Array]:
            finite = np.where(np.isinf(bounds), 0.0, bounds)
            curves, xp = (self.fixed, np) if self.is_still else (self.curves, pt)
            height, slope = tilted.height(curves, tau, finite, xp)
            return height + np.where(np.isinf(bounds), np.sign(bounds) * HUGE, 0.0) - at_quantile, slope

        exact, ties = rows.lower == rows.upper, self.law.ties
        start, slope = away(rows.lower)
        # A point mass at an end has no density, but pulls on the quantile as any other value does.
        is_mass = (rows.lower <= ties.floor) | (rows.upper >= ties.ceiling)
        logs = pt.log(pt.where(is_mass, 1.0, slope) if (is_mass & exact).any() else slope)
        logp = np.log(tau * (1 - tau)) + logs - tilted.check_loss(tau, start, pt)
        if (is_closed := ~exact & np.isfinite(rows.upper)).any():
            between = tilted.log_between(tau, start, away(np.where(is_closed, rows.upper, np.inf))[0], pt)
            logp = pt.where(exact, logp, between) if exact.any() else between
        elif not exact.all():
            logp = pt.where(exact, logp, tilted.log_laplace_cdf(1 - tau, -start, pt))
        if np.isfinite(rows.entry).any():
            logp = logp - tilted.log_laplace_cdf(1 - tau, -away(rows.entry)[0], pt)
        logp = logp if (rows.weight == 1).all() else logp * rows.weight
        if self.law.leverages is None:
            return logp
        # The likelihood is flat across a gap in the values. Firth's term keeps the posterior out of it.
        return logp + self.law.leverages * pt.log(pace / tilted.height(self.fixed, tau, self.fixed.centre)[1])


@_logprob.register(ConditionalQuantileRV)
def _logp(op: ConditionalQuantileRV, values: list[TensorVariable], *inputs: Any, **_: Any) -> TensorVariable:
    [value], given, law = values, Parameters(op, inputs), op.law
    # A vector of data is what a model observes. Anything else asks for the density.
    if law.observed is not None and value.ndim == 1 and is_fixed(value):
        seen = np.asarray(current_value(value))
        has_moved = not _same(np.append(given.fixed.centre, given.fixed.scale), law.observed.position)
        if has_moved or not np.array_equal(seen, law.observed.values.astype(seen.dtype)):
            raise ValueError(
                "`ConditionalQuantile` learned its residual distribution from other "
                f"{'covariates' if has_moved else 'observed values'} than the model has now. To fit these, build "
                "the model again. To score them under the earlier fit, build it with `residuals=` from "
                "`pmq.learn_residuals` of the earlier rows."
            )
        # Values on a lattice are intervals. A point mass stays exact, so that the quantile itself can lie on it.
        rows = law.ties._replace(coarse=True).widen(law.observed.recorded)
        return given.guarded(given.observed_logp(rows), value)
    if law.cells:
        centre = law.ties._replace(floor=-np.inf, ceiling=np.inf).record(value, pt)
        lower, upper = centre - law.ties.step / 2, centre + law.ties.step / 2
        logp = tilted.log_bounded(given.curves, law.tau, given.quantile, lower, upper, pt)
        return given.sized(logp - np.log(law.ties.step))
    return given.sized(tilted.log_density(given.curves, law.tau, given.quantile, value, pt))


@_logcdf.register(ConditionalQuantileRV)
def _log_cdf(op: ConditionalQuantileRV, value: TensorVariable, *inputs: Any, **_: Any) -> TensorVariable:
    given = Parameters(op, inputs)
    upper = op.law.ties.cells(-np.inf, value, pt)[1] if op.law.cells else value
    return given.sized(tilted.log_cdf(given.curves, given.tau, given.quantile, upper, pt))


@_logccdf.register(ConditionalQuantileRV)
def _log_survival(op: ConditionalQuantileRV, value: TensorVariable, *inputs: Any, **_: Any) -> TensorVariable:
    """On a lattice this includes the value itself, which is what `pm.Censored` needs at its bound."""
    given = Parameters(op, inputs)
    lower = op.law.ties.cells(value, np.inf, pt)[0] if op.law.cells else value
    return given.sized(tilted.log_survival(given.curves, given.tau, given.quantile, lower, pt))


@_icdf.register(ConditionalQuantileRV)
def _inverse_cdf(op: ConditionalQuantileRV, level: TensorVariable, *inputs: Any, **_: Any) -> TensorVariable:
    given = Parameters(op, inputs)
    value = tilted.inverse_cdf(given.curves, given.tau, given.quantile, level, pt)
    value = op.law.ties.record(value, pt) if op.law.cells else value
    return given.sized(pt.where((level >= 0) & (level <= 1), value, np.nan))


@_support_point.register(ConditionalQuantileRV)
def _quantile_as_support_point(op: ConditionalQuantileRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.broadcast_to(inputs[2], rv.shape)
