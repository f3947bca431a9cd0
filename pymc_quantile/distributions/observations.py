"""From what the two likelihoods observe to their arguments."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.shape_utils import convert_dims
from pytensor.compile import optdb
from pytensor.graph import FunctionGraph, Variable, ancestors, graph_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_counts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.data.worth import LEVELS
from pymc_quantile.distributions import parameters
from pymc_quantile.distributions.ancestry import is_fixed, made_by, model_of_caller
from pymc_quantile.distributions.latent_cells import add_latent_cells, pinned_tilts
from pymc_quantile.distributions.parameters import as_tau, current_shape, current_value
from pymc_quantile.distributions.random_variable import ArrayOp
from pymc_quantile.distributions.shared_parameters import KINDS, prior_shape
from pymc_quantile.distributions.short_groups import refuse_short_groups, tie_to_covariates

Keywords = dict[str, Any]


class _ObservedRows(ArrayOp):
    """Marks each group's number of exact values in the likelihood ``term``, so that replicates have as many.

    ``pm.observe`` replaces a variable's value and leaves its parameters alone. So `_follow_observed` replaces this
    marker by the model's present counts when predictive draws are compiled, and otherwise by its input.
    """

    __props__ = ("term", "dtype")

    def __init__(self, term: str, dtype: str) -> None:
        super().__init__(np.copy, dtype)
        self.term = pm.modelcontext(None).name_for(term)


@graph_rewriter
def _follow_observed(graph: FunctionGraph) -> None:
    markers = [node for node in graph.apply_nodes if isinstance(node.op, _ObservedRows)]
    model = model_of_caller(pm.sample_prior_predictive, pm.sample_posterior_predictive) if markers else None
    observed = {} if model is None else {term.name: model.rvs_to_values[term] for term in model.observed_RVs}
    for node in markers:
        [rows], [marked] = node.inputs, node.outputs
        if node.op.term in observed:
            now = current_value(observed[node.op.term]).sum(axis=-1).astype(marked.dtype)
            rows = marked.type.filter_variable(pt.as_tensor(now))
        graph.replace(marked, rows)


optdb.register(__name__, _follow_observed, "fast_run", "fast_compile", position=-1, overwrite_existing=True)


def _as_counts(counts: TensorLike, name: str, n_cells: int | None) -> TensorVariable:
    return parameters.as_vector(counts, name, lambda known, *_: check_counts(known, name), n_cells)


def take_counts(alpha: TensorLike, keywords: Keywords) -> Keywords:
    """Remove ``n`` and the censored counts from the keywords, and check them unless that gave ``_counts`` already."""
    n, sides = (
        keywords.pop("n", 1),
        {kind: keywords.pop(f"{kind}_censored", None) for kind in ("right", "left")},
    )
    if "_counts" in keywords:
        return keywords.pop("_counts")
    counts = {"n": parameters.as_checked(n, lambda known: check_counts(known, "n")).astype("int64")}
    for kind, side in sides.items():
        if side is not None:
            counts[kind] = _as_counts(side, f"{kind}_censored", prior_shape(alpha)[-1])
    return counts


def _from_counts(name: str, observed: Any, alpha: TensorLike, given: Keywords) -> Keywords:
    if hasattr(observed, "columns") and not np.issubdtype(np.asarray(observed).dtype, np.number):
        raise TypeError("`observed` must be counts. Turn a table into counts with `pymc_quantile.tabulate`.")
    exact = _as_counts(observed, "observed", None)
    prior_shape(alpha, current_shape(exact)[-1])
    counts = take_counts(alpha, dict(given))
    if "n" not in given:
        censored = [counts[kind].sum(axis=-1) for kind in ("right", "left") if kind in counts]
        rows = exact.sum(axis=-1)
        counts["n"] = sum(censored, _ObservedRows(name, rows.dtype)(rows)).astype("int64")
    return {"observed": observed if isinstance(observed, Variable) else exact.data, "_counts": counts}


def as_observed(data: Tabulation, tau: TensorLike) -> Tabulation:
    """The table with its rows at what they are worth, to a likelihood that takes the groups to be independent."""
    if data.worth is None:
        return data
    if data.worth.cuts_across:
        raise NotImplementedError(
            "The clusters of this table cut across its groups, so these share an error that a likelihood for each "
            "group cannot hold. Use `fit`, which allows for it, or give the clusters effects in a model of the rows, "
            "with `regress` or `ConditionalQuantile`."
        )
    levels = as_tau(tau)
    return data.for_levels(current_value(levels) if is_fixed(levels) else LEVELS)


def _dims(name: str, data: Tabulation, given: Any, n_leading: int) -> Any:
    """The dimensions given, completed by the model's for the groups and the support where it has these very labels."""
    model, matching = pm.modelcontext(None), []
    for axis, (dim, labels) in enumerate(data.coords.items(), n_leading):
        own, declared = list(labels), list(model.coords.get(dim) or ())
        if own != declared and len(own) == len(declared) and set(own) == set(declared):
            raise ValueError(
                f"The model's coordinate {dim!r} has the labels of `observed` in another order, so results would "
                "be mislabelled. Use `pm.Model(coords=data.coords)`, or set the order with `groups=` in `tabulate`."
            )
        matching.append(dim if own == declared else f"{model.name_for(name)}_dim_{axis}")  # as ArviZ would
    if given is None:
        return tuple(matching) if data.coords.keys() & matching and not n_leading else None
    return (*given, matching[1]) if len(given) == n_leading + 1 else given


def _from_table(name: str, data: Tabulation, alpha: Any, k: Any, impute: bool, given: Keywords) -> Keywords:
    """It adds any latent values to the model."""
    counts, latent = group_counts(data, impute)
    if len(latent) and k is None:
        raise ValueError(
            f"Group {data.groups[latent.group[0]]!s} of `observed` has noisy readings or intervals that cross, which "
            "cannot be summed out. Write `k = pm.Categorical(...)` and use `QuantileLikelihood`, which samples them."
        )
    if repeated := sorted({"n", "right_censored", "left_censored"} & given.keys()):
        raise ValueError(f"`observed` is a tabulation, which already holds `{repeated[0]}`. Leave that out.")
    copies: Any = () if k is None else current_shape(k)[:-1]  # the shape of any axes before the groups
    dims = _dims(name, data, convert_dims(given.get("dims")), len(copies))
    if isinstance(alpha, ThetaPrior):
        alpha.check_suits(data.support, len(data.groups))
    prior_shape(alpha, len(data.support))

    # The type of `n` sets that of the variable.
    dtype = "float64" if any(kind.dtype.kind == "f" for kind in counts) else "int64"
    exact = np.array(np.broadcast_to(counts.exact, (*copies, *counts.exact.shape)), dtype)
    n_censored = (data.n_rows if dtype == "float64" else np.round(data.n_rows)) - counts.exact.sum(axis=-1)
    kinds = {kind: getattr(counts, kind).copy() for kind in KINDS if getattr(counts, kind).any()}
    kinds["n"] = _ObservedRows(name, dtype)(exact.sum(axis=-1)) + n_censored.astype(dtype)
    if len(latent):
        kinds["imputed"] = add_latent_cells(name, data, latent, copies, dims, impute)
        if isinstance(alpha, ThetaPrior):
            kinds["tilts"] = pinned_tilts(alpha, data)
    return {"observed": exact, "dims": dims, "_counts": kinds}


def model_keywords(
    name: str, observed: Any, alpha: Any, tau: Any, given: Keywords, p: Any, k: Any, impute: bool = False
) -> Keywords:
    """The keywords with which PyMC adds a likelihood to the model, from those that were ``given``.

    ``k`` is None if it is summed out. ``p`` is its prior, or None if that is not to be checked against the groups.
    """
    sources = ancestors([observed] if isinstance(observed, Variable) else [])
    if given.get("total_size") is not None or any(made_by(source, MinibatchOp) for source in sources):
        raise NotImplementedError(
            "This likelihood takes no minibatches: its table is computed once for all groups, so a batch would be "
            "slower. Pass all the counts as `observed`, and leave out `total_size`."
        )
    if impute and not isinstance(observed, Tabulation):
        raise ValueError("`impute=True` needs the rows, so `observed` must be the result of `tabulate`.")
    if observed is None:
        if "n" not in given:
            raise TypeError("Pass `observed`, or `n`, the number of values to draw for each group.")
        return given
    if isinstance(observed, Tabulation):
        keywords = given | _from_table(name, as_observed(observed, tau), alpha, k, impute, given)
    else:
        keywords = given | _from_counts(name, observed, alpha, given)

    exact, counts, tau = keywords["observed"], keywords["_counts"], as_tau(tau)
    shape = current_shape(pt.as_tensor(exact))
    first = {"p": current_shape(p)[:-1]} if k is None else {"k": current_shape(k)}
    batches = first | {"alpha": prior_shape(alpha)[:-1], "tau": current_shape(tau)}
    parameters.check_batches(observed=shape[:-1], **batches, n=current_shape(counts["n"]))
    if p is not None:
        refuse_short_groups(name, p, counts["n"], tau, alpha)
        counts["n"] = tie_to_covariates(name, p, counts["n"], tau, alpha, shape)
    return keywords if "size" in given else {"shape": tuple(exact.shape)} | keywords


def note_origins(term: TensorVariable, alpha: TensorLike = None, observed: Any = None) -> TensorVariable:
    """Tag the term with its support, if that is known, and the ``pm.Data`` behind it with their present values."""
    term.tag.support = getattr(observed if isinstance(observed, Tabulation) else alpha, "support", None)
    for source in ancestors([term, pm.modelcontext(None).rvs_to_values[term]]):
        if isinstance(source, TensorSharedVariable):
            source.tag.value_when_written = source.get_value()
    return term
