"""The prior on a group's distribution θ. As in the paper, it is cut to the region of k and renormalised."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.core.checks import check_alpha, check_rows
from pymc_quantile.core.compiled import Floats, Ints, Positions, as_floats, as_ints
from pymc_quantile.core.group_counts import Facing, GroupCounts
from pymc_quantile.core.likelihood.cells import Levels, log_cell_probabilities
from pymc_quantile.core.likelihood.table import NEGLIGIBLE_SHARE, log_joint_table
from pymc_quantile.core.shapes import evidence
from pymc_quantile.core.shapes.cells import log_joint_of_shapes
from pymc_quantile.core.shapes.evidence import log_evidences, own_log_evidences
from pymc_quantile.core.theta_draws import Choices, draw_given_cells
from pymc_quantile.core.variates import draw_cells, log_sum_exp, normalised

# Added to each c_k of a mixture. The shapes' part is right only to 1e-10, and a table divides by it.
_LOG_FLOOR = np.log(1e-9)


@dataclass(frozen=True, eq=False)
class ThetaPrior:
    """A mixture of Dirichlets: any number of shapes, and a common α that has the share they leave."""

    alpha: Floats  # one row, or one for each group
    shapes: Floats = field(default_factory=lambda: np.empty((0, 0)))  # rows of α with one whole total mass
    share: Floats = field(default_factory=lambda: np.empty(0))  # the shapes' chances: one row, or one a group
    tempering: float = 0.0  # K: however many rows a group has, they weigh the shapes as at most K + 1 would
    tests_shapes: bool = False  # whether the odds on the common α grow with the rows' misfit to the shapes
    support: NDArray[Any] | None = None  # where the shapes were learned, if that is known
    covariates: Floats | None = None  # groups by columns: what the shares follow, after a column of ones

    def __repr__(self) -> str:
        n_shapes, n_cells = len(self.shapes), self.alpha.shape[-1]
        return f"ThetaPrior(a common α and {n_shapes} shapes on {n_cells} support points)"

    @classmethod
    def of(cls, alpha: "ThetaPrior | ArrayLike", n_cells: int | None = None) -> "ThetaPrior":
        """What a user gave as ``alpha``, checked."""
        return alpha if isinstance(alpha, ThetaPrior) else cls(check_alpha(alpha, n_cells))

    def check_suits(self, support: NDArray[Any], n_groups: int) -> None:
        """Refuse data that this prior was not made for."""
        if self.support is not None and not np.array_equal(self.support, support):
            raise ValueError(
                "`alpha` was learned on another support. Call `learn_shapes` on these data, or give `tabulate` "
                "the same `support=` both times."
            )
        check_rows(self.alpha, n_groups, "alpha")
        check_rows(self.share, n_groups, "alpha")

    @property
    def n_groups(self) -> int:
        """How many groups have rows of their own; 1 if all share them."""
        return max(len(np.atleast_2d(self.alpha)), len(np.atleast_2d(self.share)))

    def _with_rows(self, choose: Callable[[Floats], Floats]) -> Self:
        alpha, share = (choose(x) if x.size > x.shape[-1] else x.ravel() for x in (self.alpha, self.share))
        return replace(self, alpha=alpha, share=share)

    def take(self, groups: Positions) -> Self:
        """The prior of some of the groups."""
        return self._with_rows(lambda rows: rows[groups])

    def flattened(self, batch: tuple[int, ...]) -> Self:
        """The prior of groups that are laid out in this shape, as `GroupCounts.of` lists them."""
        return self._with_rows(lambda x: as_floats(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1]))

    def _seen(self, facing: Facing) -> Self:
        return replace(self, alpha=facing.cells(self.alpha), shapes=facing.cells(self.shapes))

    def log_evidences(self, counts: GroupCounts) -> Floats:
        """log Pr(values in order), groups by shapes."""
        return log_evidences(self.shapes, counts)

    def log_tilts(self, counts: GroupCounts, evidences: Floats) -> Floats:
        """Log factors on the shares such that n rows count as n (K + 1) / (K + n) draws from a shape.

        They are worth less than n, since they share their group's departure from its shape. The evidence learns
        that from ties alone, so on a fine grid it would count every exact row fully, and a censored one less.

        For that reason too, evidences cannot weigh a light α against the shapes. With ``tests_shapes``, its odds are
        the prior ones times the `log_odds_against` the likeliest shape.
        """
        return self._tilting(counts, evidences)[0]

    def _tilting(self, counts: GroupCounts, evidences: Floats) -> tuple[Floats, Floats]:
        """`log_tilts`, and the log factor by which they change each group's total evidence."""
        powers = (self.tempering + 1) / np.maximum(self.tempering + counts.n_rows, 1)
        tilts = evidence.tempered_tilts(self.shapes, self.share, counts, evidences, powers)
        if not self.tests_shapes:
            return tilts, np.zeros(len(tilts))
        logs, total = np.log(self.share) + tilts + evidences, self.share.sum(axis=-1)
        misfit = evidence.log_odds_against(self.shapes[logs.argmax(axis=1)], counts)
        # The parts of the evidence: the common α's, and that of all shapes before and after the test.
        own = own_log_evidences(self.alpha, counts)
        common, before, after = own + np.log1p(-total), log_sum_exp(logs), own + np.log(total) - misfit
        return tilts + (after - before)[:, None], np.logaddexp(common, after) - np.logaddexp(common, before)

    def _weigh(self, counts: GroupCounts) -> tuple[Floats, Floats, Floats]:
        """The tilted log shares, which must not follow imputed values, the evidences, and the tilts' change in all."""
        evidences = log_evidences(self.shapes, counts)
        tilts, change = self._tilting(counts, evidences)
        if counts.imputed.any():
            evidences = log_evidences(self.shapes, counts.completed())
        return np.log(self.share) + tilts, evidences, change

    def component_chances(self, counts: GroupCounts) -> Floats:
        """The chance of the common α, and then of each shape, given each group's data alone: groups by 1 + shapes."""
        logs = np.zeros((len(counts.exact), 1 + len(self.shapes)))
        if len(self.shapes):
            common = own_log_evidences(self.alpha, counts.completed())
            logs[:, 0] = np.log1p(-self.share.sum(axis=-1)) + common
            for rows, part, facing in counts.facing_right():
                logs[rows, 1:] = np.add(*self.take(rows)._seen(facing)._weigh(part)[:2])
        return np.exp(normalised(logs))

    def _log_common_weight(self, counts: GroupCounts, levels: Levels, k: Ints | None) -> Floats:
        """Its share, and the floor under c_k for the groups whose remote cells it gives accurately."""
        share = np.log1p(-self.share.sum(axis=-1, keepdims=True))
        nothing = GroupCounts.of(np.zeros(np.atleast_2d(self.alpha).shape))
        own = log_joint_table(nothing, self.alpha, levels)
        if k is not None:
            own = own[:, np.arange(len(k)) % own.shape[1], k, None]
        raised = np.logaddexp(share, _LOG_FLOOR - own)
        takes_floor = counts.suits_recursion & ~counts.imputed.any(axis=1)
        return raised if takes_floor.all() else np.where(takes_floor[:, None], raised, share)

    def _log_joint(self, counts: GroupCounts, levels: Floats, k: Ints | None, cores: int) -> Floats:
        """log Pr(values, quantile in cell): levels by groups by cells, or at each group's k alone."""
        n_groups, n_cells = counts.exact.shape
        out = np.empty((len(levels), n_groups, n_cells if k is None else 1))
        for rows, part, facing in counts.facing_right():
            prior, seen, completed = self.take(rows)._seen(facing), facing.levels(levels), part.completed()
            only = None if k is None else facing.position(k[rows], n_cells)
            joint = log_joint_table(completed, prior.alpha, seen, only, cores, quickly=len(self.shapes) > 0)
            if len(self.shapes):
                joint += prior._log_common_weight(part, seen, only)
                log_shares, evidences, change = prior._weigh(part)
                shaped = log_joint_of_shapes(prior.shapes, log_shares + evidences, completed, seen)
                shaped = shaped if only is None else shaped[:, range(len(only)), only, None]
                joint = np.logaddexp(joint, shaped) - change[:, None]
            out[:, rows] = facing.cells(joint)
        return out

    def log_cells(self, tau: ArrayLike) -> Floats:
        """log c_k, the chance of each cell before any data: ([tau], one row or one for each group, cells)."""
        nothing = GroupCounts.of(np.zeros((self.n_groups, self.alpha.shape[-1])))
        logs = self._log_joint(nothing, as_floats(np.atleast_1d(tau)), None, 1)
        return logs if np.ndim(tau) else logs[0]

    def log_table(self, counts: GroupCounts, tau: ArrayLike, cores: int = 1) -> Floats:
        """log Pr(a group's values in order | its quantile is in cell k): ([tau], groups, cells).

        Errors are relative under one α, and absolute under shapes; docs/method.md has their sizes.
        """
        levels = as_floats(np.atleast_1d(tau))
        out = self._log_joint(counts, levels, None, cores)
        out -= self.log_cells(levels)
        return out if np.ndim(tau) else out[0]

    def log_table_at_own_levels(self, counts: GroupCounts, tau: Floats, k: Ints | None = None) -> Floats:
        """`log_table` for one level or one for each group; with ``k``, that column alone, which costs far less."""
        out = np.empty((len(counts.exact), counts.exact.shape[1] if k is None else 1))
        for level in np.unique(tau)[:, None]:
            rows = slice(None) if tau.size == 1 else tau == level
            prior, part = self.take(rows), counts.take(rows)
            if k is None:
                out[rows] = prior.log_table(part, level)[0]
            else:
                nothing = GroupCounts.of(np.zeros_like(part.exact))
                joint, before = (prior._log_joint(each, level, k[rows], 1)[0] for each in (part, nothing))
                out[rows] = joint - before
        return out

    def _choices(self, counts: GroupCounts) -> Choices:
        if not len(self.shapes):
            return Choices(np.atleast_2d(self.alpha), np.zeros(1), np.zeros(1), counts.completed())
        [log_shares], [evidences], _ = self._weigh(counts)
        used = log_shares + evidences >= np.max(log_shares + evidences) + np.log(NEGLIGIBLE_SHARE)
        alphas = np.vstack([self.alpha, self.shapes[used]])
        common = log_evidences(alphas[:1], counts.completed())
        log_shares = np.append(np.log1p(-self.share.sum()), log_shares[used])
        return Choices(alphas, log_shares, np.append(common, evidences[used]), counts.completed())

    def draw_new_alphas(self, k: Ints, tau: ArrayLike, rng: Generator) -> Floats:
        """α for groups with no rows, given each one's cell and level."""
        if not len(self.shapes):
            return self.alpha
        alphas = np.vstack([self.alpha, self.shapes])
        log_shares = np.log(np.concatenate([1 - self.share.sum(axis=-1, keepdims=True), self.share], axis=-1))
        levels, which = np.unique(np.ravel(tau), return_inverse=True)
        log_cells = log_cell_probabilities(alphas, levels[:, None])
        return alphas[draw_cells(log_shares + log_cells[which, :, k], rng)]

    def draw_log_theta(self, k: ArrayLike, counts: GroupCounts, tau: float, rng: Generator) -> Floats:
        """One draw of a group's log θ for each draw of k. A lone α may have a row for each draw."""
        [(_, part, facing)] = counts.facing_right()
        prior = self._seen(facing)
        cells = facing.position(as_ints(k), part.exact.shape[1])
        [level], _ = facing.levels(np.array([tau]))
        # Free draws serve one α or a mixture, unless there is a direct way.
        is_direct = (part.is_exact | part.suits_recursion)[0] or len(np.atleast_2d(self.alpha)) > 1
        if is_direct and not len(self.shapes):
            return facing.cells(draw_given_cells(part, prior.alpha, cells, level, rng))
        return facing.cells(prior._choices(part).draw_log_theta(cells, level, rng))
