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
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV

from pymc_quantile.distributions.ancestry import made_by, model_of_caller, random_parents
from pymc_quantile.distributions.dirichlets import QuantileDirichletRV, TruncatedDirichletRV
from pymc_quantile.distributions.likelihoods import MarginalQuantileLikelihoodRV, QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import KernelRV, parameters_of
from pymc_quantile.steps import gibbs
from pymc_quantile.steps.evidence import source_of
from pymc_quantile.steps.mixing import MixingVariable
from pymc_quantile.steps.model_graph import ModelGraph
from pymc_quantile.steps.quantiles import Latent, Quantiles


def _is_mixture_of_thetas(variable: TensorVariable) -> bool:
    kinds = (TruncatedDirichletRV, QuantileDirichletRV)
    has_thetas = any(made_by(part, kinds) for part in variable.owner.inputs)
    return has_thetas and variable.owner.op._print_name[0].endswith("Mixture")


def _may_be_ours(variable: TensorVariable) -> bool:
    """It must not claim what belongs to NUTS: ``pm.sample`` would rule out nutpie, and set aside NUTS's keywords."""
    if made_by(variable, TruncatedDirichletRV):
        return bool(random_parents(parameters_of(variable)["k"]))
    if made_by(variable, KernelRV) or _is_mixture_of_thetas(variable):
        return True
    # A variable leads only to its ancestors, so we need the model to know whether our distributions take it.
    model = model_of_caller(assign_step_methods)
    wanted = [] if model is None else gibbs.wanted_variables(model)
    if made_by(variable, CategoricalRV) and variable not in wanted:
        pi = source_of(variable.owner.inputs[-1])
        return made_by(pi, DirichletRV) and pi in wanted
    return variable in wanted


def _our_steps(structure: gibbs.Structure, claimed: list[TensorVariable]) -> list[BlockedStep]:
    for variable in claimed:
        if _is_mixture_of_thetas(variable):
            raise NotImplementedError(
                f"No sampler could move {variable.name!r} between the regions of its components. Write the mixture "
                "as `QuantileDirichlet` with the weights as its `prior`, or as `TruncatedDirichlet` with a random `k`."
            )
        if made_by(variable, (QuantileLikelihoodRV, MarginalQuantileLikelihoodRV)):
            raise NotImplementedError(
                f"{variable.name!r} is not observed, and a likelihood of quantiles cannot be a free variable. "
                "Pass `observed`, or draw from it with `pm.sample_posterior_predictive`."
            )
    mixings = structure.find(MixingVariable, *claimed)
    above = {variable: mixing for mixing in mixings for variable in mixing.hyperparameters}
    for variable, mixing in above.items():
        if variable not in claimed:
            raise NotImplementedError(
                f"{mixing.variable.name!r} depends on {variable.name!r}, which another step would sample with a bias. "
                f"Leave {variable.name!r} out of `step`, or pass `step=pmq.MixingGibbs([{mixing.variable.name}])`."
            )
    mixings = [mixing for mixing in mixings if mixing.variable not in above]
    latent = [part.variable for part in structure.find(Latent, *claimed)]
    parts = structure.find(Quantiles, *(one for one in claimed if one not in above and one not in latent))
    pooled = [child.term for mixing in mixings if mixing.extra is None for child in mixing.children]
    collapsed = [part.variable for part in parts if part.variable in pooled]
    given_prior = [part.variable for part in parts if part.variable not in pooled or part.extra is not None]
    weights = [mixing.variable for mixing in mixings]
    plan = {
        gibbs.QuantileGibbs: given_prior,
        gibbs.CollapsedGibbs if collapsed else gibbs.MixingGibbs: weights + collapsed,
        gibbs.CensoredGibbs: latent,
    }
    model = structure.graph.model
    return [kind(chosen, model=model, _structure=structure) for kind, chosen in plan.items() if chosen]


class QuantileSteps(BlockedStep):
    """Stands in ``STEP_METHODS`` for all our steps, and is never an instance itself."""

    name = "quantile_steps"

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        return Competence.IDEAL if _may_be_ours(var) else Competence.INCOMPATIBLE

    def __new__(cls, vars: list[TensorVariable], model: Model, **options: Any) -> Any:
        graph = ModelGraph(model, options.get("initial_point"), options.get("compile_kwargs"))
        steps = _our_steps(gibbs.Structure(graph), [model.values_to_rvs[value] for value in vars])
        if declined := set(vars).difference(*(step.vars for step in steps)):
            _, stock = assign_step_methods(model, methods=[kind for kind in STEP_METHODS if kind is not cls])
            selected = {kind: [one for one in values if one in declined] for kind, values in stock.items()}
            made = instantiate_steppers(model, [], selected, **options)
            steps += made if isinstance(made, list) else [made]
        return steps[0] if len(steps) == 1 else CompoundStep(steps)


def register_steps() -> None:
    """Put our class first, since ties go to the earliest."""
    if QuantileSteps not in STEP_METHODS:
        STEP_METHODS.insert(0, QuantileSteps)
