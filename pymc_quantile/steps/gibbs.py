"""Recognising the parts of a model that we understand, and the step methods, which choose the parts to update."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pymc import Model, modelcontext
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, makeiter
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV

from pymc_quantile.distributions.ancestry import made_by, prior_of, random_parents, rearranged_source
from pymc_quantile.distributions.dirichlets import QuantileDirichletRV, TruncatedDirichletRV
from pymc_quantile.distributions.latent_cells import LatentCellsRV
from pymc_quantile.distributions.likelihoods import QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import KernelRV, parameters_of
from pymc_quantile.steps.evidence import Distributions, source_of
from pymc_quantile.steps.mixing import Hyperparameters, Lookahead, MixingVariable
from pymc_quantile.steps.model_graph import ModelGraph, Point, Simplex
from pymc_quantile.steps.quantiles import Latent, Quantiles


def wanted_variables(model: Model) -> list[TensorVariable]:
    """What lies behind the parameters of our distributions: each k, each Dirichlet π, and its hyperparameters."""
    wanted = []
    for parameters in (parameters_of(term) for term in model.basic_RVs if made_by(term, KernelRV)):
        prior = parameters.get("prior")
        if "k" in parameters:
            wanted.append(rearranged_source(parameters["k"]))
            prior = prior_of(parameters["k"])
        if prior is not None and made_by(pi := source_of(prior), DirichletRV):
            wanted += [pi, *random_parents(pi.owner.inputs[-1])]
    return wanted


class Structure:
    """Finds each part of a model once, so that steps share its tables."""

    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        self.thetas: list[Distributions] = []
        self.started = False
        self._parts: dict[tuple[type, TensorVariable], Any] = {}

    def find(self, kind: type, *variables: TensorVariable) -> list[Any]:
        """The parts of this kind to which the variables belong."""
        recognise = {Quantiles: self._quantiles, MixingVariable: self._mixing, Latent: self._latent}[kind]
        for variable in variables:
            if (kind, variable) not in self._parts:
                self._parts[kind, variable] = recognise(variable)
        return list(filter(None, dict.fromkeys(self._parts[kind, variable] for variable in variables)))

    def _quantiles(self, variable: TensorVariable) -> Quantiles | None:
        """The quantiles that a variable holds, or that a θ is truncated by."""
        if made_by(variable, TruncatedDirichletRV):
            return self._quantiles_behind(variable)
        could_be = made_by(variable, QuantileDirichletRV) or np.issubdtype(variable.dtype, np.integer)
        if not could_be or variable not in self.graph.model.free_RVs:
            return None
        found = Quantiles(self.graph, variable)
        self.thetas += found.thetas
        return found if found.evidence or made_by(variable, CategoricalRV) else None

    def _quantiles_behind(self, theta: TensorVariable) -> Quantiles | None:
        k = parameters_of(theta)["k"]
        if not self.graph.parents(k):
            return None
        found = self.find(Quantiles, rearranged_source(k))
        if not found or theta not in found[0].variables:
            raise NotImplementedError(
                f"{theta.name!r} and its random `k` can only be sampled together, and that needs `k` to be a discrete "
                "variable, or an index into one, on which `alpha` and `tau` do not depend. Write "
                "`k = pm.Categorical(...)` and pass that, or use `QuantileLikelihood`."
            )
        return found[0]

    def _mixing(self, variable: TensorVariable) -> MixingVariable | None:
        """A Dirichlet variable that has conjugate children."""
        if not made_by(variable, DirichletRV) or not Simplex(self.graph, variable).is_known:
            return None
        found = MixingVariable(self.graph, variable)
        return found if found.children else None

    def _latent(self, variable: TensorVariable) -> Latent | None:
        """The latent values of an observed `QuantileLikelihood`."""
        for term in self.graph.model.observed_RVs if made_by(variable, LatentCellsRV) else ():
            parameters = parameters_of(term) if made_by(term, QuantileLikelihoodRV) else {}
            if parameters and self.graph.parents(parameters["imputed"]) == {variable}:
                found = self.find(Quantiles, rearranged_source(parameters["k"]))
                return Latent(self.graph, variable, term, found[0] if found else None)
        return None

    def start(self, point: Point) -> None:
        """Read the data afresh, in case ``pm.set_data`` was called: once for each chain, however many steps ask."""
        if not self.started:
            for reader in self.graph.readers:
                reader.value = None
            for part in filter(None, dict.fromkeys(self._parts.values())):
                part.start(point)
            self.started = True


@dataclass(kw_only=True)
class GibbsState(StepMethodState):
    """``memory`` is what a step carries from draw to draw, and None before its chain's first."""

    tune: bool
    memory: dict[str, Any] | None


class _GibbsStep(BlockedStep):
    """What PyMC asks of a step. All that changes during a chain is reset when the next one begins."""

    kind: ClassVar[type]
    takes: ClassVar[str]
    default_tune_steps: int | None = 200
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
        self.structure = _structure or Structure(ModelGraph(model, initial_point, compile_kwargs))
        self.rng = get_random_generator(rng)
        self.tune, self.begun = True, False
        self.restored: dict[str, Any] | None = None
        chosen = [] if vars is None else [model.values_to_rvs.get(one, one) for one in makeiter(vars)]
        if strangers := [variable for variable in chosen if variable not in model.free_RVs]:
            raise ValueError(f"`vars` must be free variables of the model, but {strangers[0]} is not one.")
        wanted = wanted_variables(model)
        self.candidates = chosen or [one for one in model.free_RVs if one in wanted or made_by(one, KernelRV)]
        self.vars = [model.rvs_to_values[variable] for variable in dict.fromkeys(self._take(chosen))]

    def _find(self, chosen: list[TensorVariable]) -> list[Any]:
        """The parts that the chosen variables belong to; by default, all such parts."""
        parts = self.structure.find(self.kind, *(chosen or self.candidates))
        strangers = [variable.name for variable in chosen if not self.structure.find(self.kind, variable)]
        if strangers or not parts:
            fault = f"{strangers[0]!r} is not one" if strangers else "the model has none"
            raise ValueError(f"This step takes {self.takes}, but {fault}. Leave it to `pm.sample`.")
        return parts

    def _take(self, chosen: list[TensorVariable]) -> list[TensorVariable]:
        """Prepare to update the chosen variables, and return all that will be updated."""
        self.parts = self._find(chosen)
        return [variable for part in self.parts for variable in part.variables]

    def _begin(self, point: Point) -> Point:
        return point

    def _update(self, point: Point) -> Point:
        for part in self.parts:
            point = part.update(point, self.rng)
        return point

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
    kind = Quantiles
    takes = "the `k` of a `QuantileLikelihood` or a `TruncatedDirichlet`, or a `QuantileDirichlet`"

    def _begin(self, point: Point) -> Point:
        for part in self.parts if self.restored is None else ():
            point = part.possible_start(point, self.rng)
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
    kind = MixingVariable
    takes = "a `pm.Dirichlet` that is the `p` of a `pm.Categorical`"
    movable: Sequence[Quantiles] = ()

    def _take(self, chosen: list[TensorVariable]) -> list[TensorVariable]:
        known = self.structure.find(MixingVariable, *self.candidates)
        above = [variable for mixing in known for variable in mixing.hyperparameters]
        found = self._find([variable for variable in chosen if variable not in above])
        self.parts = [mixing for mixing in found if mixing.variable not in above]
        self.hyperparameters = Hyperparameters(self.structure.graph, self.parts) if above else None
        if self.hyperparameters is not None:
            self.default_tune_steps, above = None, self.hyperparameters.variables
        return [*above, *(mixing.variable for mixing in self.parts)]

    def _begin(self, point: Point) -> Point:
        self.pools = {mixing: mixing.pools(self.movable) for mixing in self.parts}
        pools = [pool for own in self.pools.values() for pool in own]
        self.lookaheads = {pool.mixing: Lookahead(pool) for pool in pools if Lookahead.suits(pool)}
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

    def _take(self, chosen: list[TensorVariable]) -> list[TensorVariable]:
        self.movable = self.structure.find(Quantiles, *chosen)
        below = [variable for part in self.movable for variable in part.variables]
        return super()._take([variable for variable in chosen if variable not in below]) + below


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
    kind = Latent
    takes = "the latent cells that `QuantileLikelihood` adds for crossing intervals, noisy readings or `impute=True`"
