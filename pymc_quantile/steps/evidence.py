"""The likelihood tables that bear on a variable of quantiles, recomputed only where their inputs change."""

from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.tensor import TensorVariable

from pymc_quantile.core.checks import check_alpha, check_counts, check_rows, check_tau
from pymc_quantile.core.compiled import Floats, Ints, Mask, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.distributions.ancestry import made_by
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.distributions.shared_parameters import NAMES, unpack
from pymc_quantile.steps.model_graph import ModelGraph, Point, Rearrangement


class Inputs(NamedTuple):
    """What a table is made from, each with one row for each group, or a single one for all."""

    prior: ThetaPrior
    counts: GroupCounts
    tau: Floats


def _rows_that_differ(new: Ints, old: Ints) -> Mask:
    return np.any(new != old, axis=1)


class Evidence:
    """Groups of values whose θ is integrated out. ``owner`` gives each group's entry of the quantile variable."""

    def __init__(self, graph: ModelGraph, term: TensorVariable, quantiles: TensorVariable | None) -> None:
        self.term = term
        parameters = parameters_of(term)
        self.k = None if quantiles in (None, term) else Rearrangement(graph, parameters["k"], quantiles)
        self.alpha = graph.reader(parameters["alpha"])
        self.tau = graph.reader(parameters["tau"])
        self.fixed = self.alpha.fixed and self.tau.fixed

    def refresh(self, point: Point, shape: tuple[int, ...], quantile_shape: tuple[int, ...]) -> None:
        """Start a chain, given the shapes of the counts and of the quantile variable."""
        self.shape = shape
        self.n_groups = int(np.prod(shape[:-1]))
        owner = (
            np.arange(self.n_groups).reshape(shape[:-1])
            if self.k is None
            else self.k.entries(point, quantile_shape)
        )
        alpha = check_alpha(self.alpha(point), shape[-1])
        if len(shape) == 2:
            check_rows(alpha, self.n_groups, "alpha")
            check_rows(owner[..., None], self.n_groups, "k")
        check_tau(self.tau(point))
        self.owner = as_ints(owner, shape[:-1]).ravel()
        self.last: tuple[Inputs, Floats] | None = None

    def inputs(self, point: Point) -> Inputs:
        raise NotImplementedError

    def log_table(self, point: Point) -> Floats:
        """Groups by cells. The very same array comes back as long as nothing has changed."""
        if self.last is not None and self.fixed:
            return self.last[1]
        prior, counts, tau = inputs = self.inputs(point)
        old, table = self.last or (None, np.empty(0))
        if old is None or not (np.array_equal(prior.alpha, old.prior.alpha) and np.array_equal(tau, old.tau)):
            table = prior.log_table_at_own_levels(counts, tau)
        elif (rows := np.any(list(map(_rows_that_differ, counts, old.counts)), axis=0)).any():
            table = table.copy()
            levels = tau[rows] if tau.size > 1 else tau
            table[rows] = prior.take(rows).log_table_at_own_levels(counts.take(rows), levels)
        self.last = inputs, table
        return table


class Observations(Evidence):
    """A `QuantileLikelihood`."""

    def __init__(self, graph: ModelGraph, term: TensorVariable, quantiles: TensorVariable | None) -> None:
        super().__init__(graph, term, quantiles)
        observed = graph.model.rvs_to_values[term]
        parameters = parameters_of(term)
        # PyMC casts observed data to integers, which would hide fractions set later.
        self.observed = graph.reader(observed.owner.inputs[0] if made_by(observed, ps.Cast) else observed)
        self.others = {name: graph.reader(parameters[name]) for name in NAMES[3:]}
        self.fixed &= all(reader.fixed for reader in self.others.values())

    def start(self, point: Point, quantile_shape: tuple[int, ...]) -> None:
        is_whole = not self.term.dtype.startswith("float")
        self.exact = check_counts(self.observed(point), "observed") if is_whole else self.observed(point)
        if not (self.exact >= 0).all():
            raise ValueError("`observed` must hold counts, which are never negative or missing.")
        self.refresh(point, self.exact.shape, quantile_shape)
        for kind in ("right", "left") if is_whole else ():
            check_counts(self.others[kind](point), f"{kind}_censored")

    def inputs(self, point: Point) -> Inputs:
        others = (reader(point) for reader in self.others.values())
        return Inputs(*unpack(self.exact, self.alpha(point), self.tau(point), *others))
