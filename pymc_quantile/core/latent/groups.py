"""Groups with latent rows, laid out for the kernels.

The ends of a group's intervals cut the support into *atoms*. No row tells the cells of an atom apart, so the sampler
works with the atoms' masses, and splits an atom only when it has to. With noisy readings every cell is an atom.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints


class Rows(Protocol):
    """Rows known to lie in the cells ``first..last``, each of ``weight`` values, such as `CensoredRows`."""

    @property
    def group(self) -> Ints: ...
    @property
    def first(self) -> Ints: ...
    @property
    def last(self) -> Ints: ...
    @property
    def weight(self) -> NDArray[Any]: ...
    @property
    def likelihood(self) -> Floats | None: ...  # for noisy readings, rows by cells


class LatentGroups(NamedTuple):
    """The data and the prior on θ of several groups.

    A group's *choice* of α is 0 for its row of ``alpha``, or one more than a row of ``shapes``.
    """

    starts: Ints  # group g has the rows starts[g]:starts[g + 1]
    rows: Ints  # each row's first atom, the atom after its last, and its count
    likelihood: Floats  # rows by cells, or empty without noise
    n_atoms: Ints
    edges: Ints  # atom a of group g is the cells edges[g, a]:edges[g, a + 1]
    exact: Floats  # each group's counts of exact values, by cell
    exact_by_atom: Floats
    alpha: Floats
    shapes: Floats
    running: Floats  # each shape's running sum, from 0
    log_weights: Floats  # groups by choices: the log prior share, plus the log chance of the exact values
    proposals: Floats  # each group's running sum, from 0, of the chances with which its choices are proposed

    def take(self, index: int) -> "LatentGroups":
        """One group, alone."""
        rows, own = slice(*self.starts[index : index + 2]), slice(index, index + 1)
        by_group = "n_atoms", "edges", "exact", "exact_by_atom", "log_weights", "proposals"
        return self._replace(
            starts=np.array([0, rows.stop - rows.start]),
            rows=self.rows[rows],
            likelihood=self.likelihood[rows],
            alpha=self.alpha[[index % len(self.alpha)]],
            **{name: getattr(self, name)[own] for name in by_group},
        )


def _kinds_of_row(rows: Rows, n_cells: int) -> tuple[Ints, Ints]:
    """One row of each kind, in the order of their groups, and each kind's total weight."""
    keys = (rows.group * n_cells + rows.first) * n_cells + rows.last
    if rows.likelihood is not None:
        # Rows are compared as blocks of bytes, which is far quicker than column by column.
        whole_rows = as_floats(rows.likelihood).view(f"V{8 * n_cells}").ravel()
        keys = rows.group * len(keys) + np.unique(whole_rows, return_inverse=True)[1]
    _, kept, kind = np.unique(keys, return_index=True, return_inverse=True)
    weight = np.zeros(len(kept), np.int64)
    np.add.at(weight, kind, as_ints(rows.weight))
    return kept, weight


def lay_out(rows: Rows, exact: NDArray[Any], alpha: Floats) -> LatentGroups:
    """The groups that have rows, under a lone α. ``exact`` has a row for each of them, and ``alpha`` may."""
    n_groups, n_cells = exact.shape
    kept, weight = _kinds_of_row(rows, n_cells)
    group = np.unique(rows.group[kept], return_inverse=True)[1]
    first, end = rows.first[kept], rows.last[kept] + 1
    is_edge = np.full((n_groups, n_cells + 1), rows.likelihood is not None)
    is_edge[:, [0, -1]] = True
    is_edge[group, first] = is_edge[group, end] = True
    atom = is_edge.cumsum(axis=1) - 1
    exact_by_atom = np.zeros(exact.shape)
    np.add.at(exact_by_atom, (np.arange(n_groups)[:, None], atom[:, :-1]), exact)
    likelihood = np.empty((0, 0))
    if rows.likelihood is not None:
        likelihood = rows.likelihood[kept]
        likelihood /= likelihood.max(axis=1, keepdims=True)
        likelihood[likelihood < 1e-100] = 0.0  # products with it would be subnormal, and slow
    return LatentGroups(
        starts=as_ints(np.searchsorted(group, np.arange(n_groups + 1))),
        rows=as_ints(np.column_stack([atom[group, first], atom[group, end], weight])),
        likelihood=as_floats(likelihood),
        n_atoms=as_ints(atom[:, -1]),
        edges=as_ints(np.argsort(~is_edge, axis=1, kind="stable")),
        exact=as_floats(exact),
        exact_by_atom=exact_by_atom,
        alpha=as_floats(np.atleast_2d(alpha)),
        shapes=np.empty((0, n_cells)),
        running=np.empty((0, n_cells + 1)),
        log_weights=np.zeros((n_groups, 1)),
        proposals=np.tile([0.0, 1.0], (n_groups, 1)),
    )
