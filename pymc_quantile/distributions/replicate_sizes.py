"""Replicates have as many rows as are observed, also after ``pm.observe``.

That function replaces a variable's value and leaves its parameters alone. So the number of rows carries a marker,
which is replaced by the model's present counts when predictive draws are compiled.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.distributions.callers import model_of_caller
from pymc_quantile.distributions.parameters import current_value


class _ObservedRows(Op):
    """Returns its input. It is never compiled, as the rewrite below always removes it."""

    __props__ = ("term",)

    def __init__(self, term: str) -> None:
        self.term = term

    def make_node(self, rows: TensorVariable) -> Apply:
        return Apply(self, [rows], [rows.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0].copy()

    def infer_shape(self, *arguments: Any) -> list[tuple[TensorVariable, ...]]:
        return arguments[-1]


def observed_rows(name: str, counts: TensorLike) -> TensorVariable:
    """Each group's exact values, which are ``counts`` until the likelihood of this name observes others."""
    return _ObservedRows(pm.modelcontext(None).name_for(name))(pt.as_tensor(counts).sum(axis=-1))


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


optdb.register(
    "pymc_quantile_observed_rows",
    _follow_observed,
    "fast_run",
    "fast_compile",
    position=-1,
    overwrite_existing=True,
)
