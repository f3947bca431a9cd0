"""How ``pm.sample`` comes to use our steps.

PyMC asks each step class about one variable at a time, without the model. So one class claims every variable that
may be ours, and when it is handed the model, returns the right steps, stock ones included.
"""

from typing import Any

from pymc import Model
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_quantile.distributions.ancestry import is_marked, made_by, mixing_link, random_parents
from pymc_quantile.distributions.callers import model_of_caller
from pymc_quantile.distributions.latent_cells import LatentCellsRV
from pymc_quantile.distributions.marginal_likelihood import MarginalQuantileLikelihoodRV
from pymc_quantile.distributions.quantile_dirichlet import QuantileDirichletRV
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import KernelRV, parameters_of
from pymc_quantile.distributions.truncated_dirichlet import TruncatedDirichletRV
from pymc_quantile.steps.gibbs import CensoredGibbs, CollapsedGibbs, MixingGibbs, QuantileGibbs
from pymc_quantile.steps.model_graph import Point
from pymc_quantile.steps.structure import Structure

_LIKELIHOODS = (QuantileLikelihoodRV, MarginalQuantileLikelihoodRV)


def _is_claimed(variable: TensorVariable) -> bool:
    """Whether the variable has a mark that still holds.

    Marks outlive surgery such as ``pm.do``. To claim a variable and then hand it back to NUTS is too late: by then
    ``pm.sample`` has ruled out nutpie, and set aside the keywords meant for NUTS.
    """
    if not is_marked(variable) or (model := model_of_caller(assign_step_methods)) is None:
        return is_marked(variable)
    ours = [term for term in model.basic_RVs if made_by(term, KernelRV)]
    return any(variable in term.owner.op.wanted(parameters_of(term)) for term in ours)


def _is_mixture_of_thetas(variable: TensorVariable) -> bool:
    parts = [
        part for part in variable.owner.inputs if made_by(part, (TruncatedDirichletRV, QuantileDirichletRV))
    ]
    return bool(parts) and variable.owner.op._print_name[0].endswith("Mixture")


def _may_be_ours(variable: TensorVariable) -> bool:
    if _is_mixture_of_thetas(variable):
        return True
    if made_by(variable, TruncatedDirichletRV):
        return bool(random_parents(parameters_of(variable)["k"]))
    if (
        made_by(variable, CategoricalRV)
        and (link := mixing_link(variable.owner.inputs[-1]))
        and _is_claimed(link.weights)
    ):
        return True
    return _is_claimed(variable) or made_by(variable, (QuantileDirichletRV, LatentCellsRV, *_LIKELIHOODS))


def _our_steps(structure: Structure, claimed: list[TensorVariable]) -> list[BlockedStep]:
    for variable in claimed:
        if _is_mixture_of_thetas(variable):
            raise NotImplementedError(
                f"No sampler could move {variable.name!r} between the regions of its components. Write the mixture "
                "as `QuantileDirichlet` with the weights as its `prior`, or as `TruncatedDirichlet` with a random `k`."
            )
        if made_by(variable, _LIKELIHOODS):
            raise NotImplementedError(
                f"{variable.name!r} is not observed, and a likelihood of quantiles cannot be a free variable. "
                "Pass `observed`, or draw from it with `pm.sample_posterior_predictive`."
            )
    mixings = [mixing for mixing in map(structure.mixing, claimed) if mixing is not None]
    above = {variable: mixing for mixing in mixings for variable in mixing.hyperparameters}
    for variable, mixing in above.items():
        if variable not in claimed:
            raise NotImplementedError(
                f"{mixing.variable.name!r} depends on {variable.name!r}, which another step would sample with a bias. "
                f"Leave {variable.name!r} out of `step`, or pass `step=pmq.MixingGibbs([{mixing.variable.name}])`."
            )
    mixings = [mixing for mixing in mixings if mixing.variable not in above]
    latent = [variable for variable in claimed if structure.latent(variable)]
    rest = [variable for variable in claimed if variable not in above and variable not in latent]
    parts = list(dict.fromkeys(part for part in map(structure.quantiles, rest) if part is not None))
    pooled = [child.term for mixing in mixings if mixing.extra is None for child in mixing.children]
    collapsed = [part.variable for part in parts if part.variable in pooled]
    given_prior = [part.variable for part in parts if part.variable not in pooled or part.extra is not None]
    weights = [mixing.variable for mixing in mixings]
    plan = [
        (QuantileGibbs, given_prior),
        (CollapsedGibbs, weights + collapsed) if collapsed else (MixingGibbs, weights),
        (CensoredGibbs, latent),
    ]
    return [
        kind(chosen, model=structure.graph.model, _structure=structure) for kind, chosen in plan if chosen
    ]


class QuantileSteps(BlockedStep):
    """Stands in ``STEP_METHODS`` for all our steps, and is never an instance itself."""

    name = "quantile_steps"

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        return Competence.IDEAL if _may_be_ours(var) else Competence.INCOMPATIBLE

    def __new__(
        cls,
        vars: list[TensorVariable],
        model: Model,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> Any:
        structure = Structure(model, initial_point, compile_kwargs)
        steps = _our_steps(structure, [model.values_to_rvs[value] for value in vars])
        if declined := set(vars).difference(*(step.vars for step in steps)):
            _, stock = assign_step_methods(model, methods=[kind for kind in STEP_METHODS if kind is not cls])
            selected = {
                kind: [value for value in values if value in declined] for kind, values in stock.items()
            }
            made = instantiate_steppers(
                model, [], selected, initial_point=initial_point, compile_kwargs=compile_kwargs
            )
            steps += made if isinstance(made, list) else [made]
        return steps[0] if len(steps) == 1 else CompoundStep(steps)


def register_steps() -> None:
    """Put our class first, since ties go to the earliest."""
    if QuantileSteps not in STEP_METHODS:
        STEP_METHODS.insert(0, QuantileSteps)
