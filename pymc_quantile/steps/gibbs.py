"""The step methods. Each only decides what to update, and in which order."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from pymc import Model, modelcontext
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from pymc_quantile.distributions.ancestry import is_marked, made_by
from pymc_quantile.distributions.random_variable import KernelRV
from pymc_quantile.steps.collapsed import make_pools
from pymc_quantile.steps.hyperparameters import Hyperparameters
from pymc_quantile.steps.lookahead import Lookahead
from pymc_quantile.steps.mixing import MixingVariable
from pymc_quantile.steps.model_graph import Point
from pymc_quantile.steps.quantile_moves import check_movable, possible_start, update_quantiles
from pymc_quantile.steps.quantiles import Quantiles
from pymc_quantile.steps.structure import Structure

Part = TypeVar("Part")


def _variables_of(parts: Iterable[Quantiles]) -> list[TensorVariable]:
    return [
        variable for part in parts for variable in (part.variable, *(theta.term for theta in part.thetas))
    ]


@dataclass(kw_only=True)
class GibbsState(StepMethodState):
    """``memory`` is what a step carries from draw to draw, and None before its chain's first."""

    tune: bool
    memory: dict[str, Any] | None


class _GibbsStep(BlockedStep):
    """What PyMC asks of a step. All that changes during a chain is reset when the next one begins."""

    takes: ClassVar[str]
    default_tune_steps: int | None = 200
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}
    _state_class = GibbsState

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        _structure: Structure | None = None,
    ) -> None:
        model = modelcontext(model)
        self.structure = _structure or Structure(model, initial_point, compile_kwargs)
        self.rng = get_random_generator(rng)
        self.tune = True
        self.begun = False
        self.restored: dict[str, Any] | None = None
        given = None if vars is None else vars if isinstance(vars, list | tuple) else [vars]
        chosen = (
            None if given is None else [model.values_to_rvs.get(variable, variable) for variable in given]
        )
        for variable in chosen or ():
            if variable not in model.free_RVs:
                raise ValueError(f"`vars` must be free variables of the model, but {variable} is not one.")
        self.vars = [model.rvs_to_values[variable] for variable in dict.fromkeys(self._take(chosen))]

    def _find(
        self, find: Callable[[TensorVariable], Part | None], chosen: list[TensorVariable] | None
    ) -> list[Part]:
        """The parts that the chosen variables belong to; by default, all such parts."""
        found = {variable: find(variable) for variable in chosen or self._candidates()}
        parts = list(dict.fromkeys(part for part in found.values() if part is not None))
        strangers = [variable.name for variable in chosen or () if found[variable] is None]
        if strangers or not parts:
            fault = f"{strangers[0]!r} is not one" if strangers else "the model has none"
            raise ValueError(
                f"`{type(self).__name__}` takes {self.takes}, but {fault}. Leave it to `pm.sample`."
            )
        return parts

    def _candidates(self) -> list[TensorVariable]:
        free = self.structure.graph.model.free_RVs
        return [variable for variable in free if is_marked(variable) or made_by(variable, KernelRV)]

    def _take(self, chosen: list[TensorVariable] | None) -> list[TensorVariable]:
        """Prepare to update the chosen variables, and return all that will be updated."""
        raise NotImplementedError

    def _begin(self, point: Point) -> Point:
        return point

    def _update(self, point: Point) -> Point:
        raise NotImplementedError

    def _carried(self) -> dict[str, Any]:
        """The parts that change during a chain, by name. Each lists what changes in ``carried``."""
        return {theta.simplex.key: theta for theta in self.structure.thetas}

    @property
    def memory(self) -> dict[str, Any] | None:
        if not self.begun:
            return self.restored
        parts = self._carried().items()
        return {key: {name: getattr(part, name) for name in part.carried} for key, part in parts}

    @memory.setter
    def memory(self, memory: dict[str, Any] | None) -> None:
        # The parts may not exist yet, so they get it at the next draw.
        self.restored = memory
        self.begun = self.structure.started = False

    def set_rng(self, rng: Any) -> None:
        """How PyMC 5 begins a chain."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.memory = None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """How PyMC 6 begins a chain."""
        self.set_rng(rng)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        if not self.begun:
            self.structure.start(point)
            point = self._begin(point)
            self.begun = True
            if self.restored is not None:
                for key, part in self._carried().items():
                    vars(part).update(self.restored[key])
        for theta in self.structure.thetas:
            theta.impute(point, self.rng)
        return self._update(point), [{}]


class QuantileGibbs(_GibbsStep):
    """Draws the quantiles' positions ``k`` given their prior: the first half of the paper's Algorithm 1.

    A θ that is truncated by ``k``, or is a `QuantileDirichlet`, is drawn with them. Its values may be observed
    through ``pm.Multinomial``, ``pm.Categorical`` or ``pm.Censored`` over that. Further terms that depend on ``k``
    or θ enter through Metropolis steps. ``pm.sample`` assigns this step, or a faster one, by itself.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The variables ``k`` or θ. By default, all in the model.
    model, rng, initial_point, compile_kwargs, blocked : optional
        As for PyMC's own step methods.

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> with pm.Model():
    ...     k = pm.Categorical("k", p=[0.2, 0.5, 0.3])
    ...     y = pmq.QuantileLikelihood("y", k=k, alpha=[1, 1, 1], tau=0.5, observed=[3, 1, 0])
    ...     pmq.QuantileGibbs([k]).vars
    [k]
    """

    name = "quantile_gibbs"
    takes = "the `k` of a `QuantileLikelihood` or a `TruncatedDirichlet`, or a `QuantileDirichlet`"

    def _take(self, chosen: list[TensorVariable] | None) -> list[TensorVariable]:
        self.parts = self._find(self.structure.quantiles, chosen)
        for part in self.parts:
            if part.entangled:
                part.start(self.structure.graph.initial_point)
                check_movable(part)
        return _variables_of(self.parts)

    def _begin(self, point: Point) -> Point:
        for part in self.parts if self.restored is None else ():
            point = possible_start(part, point, self.rng)
        return point

    def _update(self, point: Point) -> Point:
        for part in self.parts:
            point = update_quantiles(part, point, self.rng)
        return point


class MixingGibbs(_GibbsStep):
    """Draws the mixing distribution π given the quantiles: the second half of the paper's Algorithm 1.

    It also samples the variables on which π's concentration depends, with π integrated out. Further terms that
    depend on π enter through Metropolis steps. ``pm.sample`` assigns this step, or a faster one, by itself.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The ``pm.Dirichlet`` variables. By default, all from which quantiles are drawn.
    model, rng, initial_point, compile_kwargs, blocked : optional
        As for PyMC's own step methods.

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> with pm.Model():
    ...     pi = pm.Dirichlet("pi", a=[1, 1, 1])
    ...     k = pm.Categorical("k", p=pi)
    ...     y = pmq.QuantileLikelihood("y", k=k, alpha=[1, 1, 1], tau=0.5, observed=[3, 1, 0])
    ...     pmq.MixingGibbs([pi]).vars
    [pi_simplex__]
    """

    name = "mixing_gibbs"
    takes = "a `pm.Dirichlet` that is the `p` of a `pm.Categorical`"

    def _take(self, chosen: list[TensorVariable] | None) -> list[TensorVariable]:
        return self._take_mixings(chosen, [])

    def _take_mixings(
        self, chosen: list[TensorVariable] | None, movable: list[Quantiles]
    ) -> list[TensorVariable]:
        known = [self.structure.mixing(variable) for variable in chosen or self._candidates()]
        above = [variable for mixing in known if mixing is not None for variable in mixing.hyperparameters]
        self.mixings = self._find(
            self.structure.mixing, chosen and [free for free in chosen if free not in above]
        )
        self.mixings = [mixing for mixing in self.mixings if mixing.variable not in above]
        self.pools = {mixing: make_pools(mixing, movable) for mixing in self.mixings}
        self.hyperparameters = Hyperparameters(self.structure.graph, self.mixings) if above else None
        if above:
            self.default_tune_steps = None
        return [*above, *(mixing.variable for mixing in self.mixings), *_variables_of(movable)]

    def _begin(self, point: Point) -> Point:
        self.lookaheads: dict[MixingVariable, Lookahead] = {}
        for mixing, pools in self.pools.items():
            for pool in pools:
                pool.start()
                if Lookahead.suits(pool):
                    self.lookaheads[mixing] = Lookahead(pool)
        if self.hyperparameters is not None:
            self.hyperparameters.start(point)
        return point

    def _carried(self) -> dict[str, Any]:
        parts: dict[str, Any] = {mixing.simplex.key: ahead for mixing, ahead in self.lookaheads.items()}
        return super()._carried() | parts | ({"": self.hyperparameters} if self.hyperparameters else {})

    def _update(self, point: Point) -> Point:
        counts = {}
        for mixing, pools in self.pools.items():
            if mixing in self.lookaheads:
                point = self.lookaheads[mixing].update(point, self.rng)
                continue
            components = mixing.components(point, self.rng)
            for pool in pools:
                point = pool.update(point, components, self.rng)
            counts[mixing] = mixing.counts(point, components)
            point = mixing.update(point, counts[mixing], self.rng)
        if self.hyperparameters is not None:
            point = self.hyperparameters.update(point, counts, self.tune, self.rng)
        return point


class CollapsedGibbs(MixingGibbs):
    """Updates the quantiles with π integrated out, and then draws π. It mixes far better than the two halves."""

    name = "collapsed_gibbs"

    def _take(self, chosen: list[TensorVariable] | None) -> list[TensorVariable]:
        parts = {variable: self.structure.quantiles(variable) for variable in chosen or ()}
        movable = list(dict.fromkeys(part for part in parts.values() if part is not None))
        return self._take_mixings([variable for variable, part in parts.items() if part is None], movable)


class CensoredGibbs(_GibbsStep):
    """Samples the latent values U behind crossing intervals and noisy readings: the paper's Algorithm 2, corrected.

    It draws each group's θ given U, moves θ and the quantile with U summed out, and draws U afresh. So it mixes
    with many rows, and when α is small. ``pm.sample`` assigns it by itself.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The variables ``<name>_cell`` that `QuantileLikelihood` adds. By default, all in the model.
    model, rng, initial_point, compile_kwargs, blocked : optional
        As for PyMC's own step methods.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_quantile as pmq
    >>> data = pmq.tabulate({"from": [1, 2], "to": [2, 3]}, lower="from", upper="to", support=range(5))
    >>> with pm.Model(coords=data.coords):
    ...     k = pm.Categorical("k", p=np.full(5, 0.2), dims="group")
    ...     y = pmq.QuantileLikelihood("y", k=k, alpha=np.full(5, 0.2), tau=0.5, observed=data)
    ...     pmq.CensoredGibbs().vars
    [y_cell]
    """

    name = "censored_gibbs"
    takes = "the latent cells that `QuantileLikelihood` adds for crossing intervals, noisy readings or `impute=True`"

    def _take(self, chosen: list[TensorVariable] | None) -> list[TensorVariable]:
        self.parts = self._find(self.structure.latent, chosen)
        return [part.variable for part in self.parts]

    def _update(self, point: Point) -> Point:
        for part in self.parts:
            point = part.update(point, self.rng)
        return point
