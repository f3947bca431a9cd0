"""Groups with latent rows, laid out for the kernels.

The ends of a group's intervals cut the support into *atoms*. No row tells the cells of an atom apart, so the sampler
works with the atoms' masses, and splits an atom only when it has to. With noisy readings every cell is an atom.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel


class Rows(Protocol):
    """Rows known to lie in the cells ``first..last``, each of ``count`` values, such as `CensoredRows`."""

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

    Attributes
    ----------
    starts : ndarray
        Group g has the rows ``starts[g]:starts[g + 1]``.
    rows : ndarray
        For each row: its first atom, the atom after its last, and its weight.
    likelihood : ndarray
        Rows by cells, or empty without noise.
    n_atoms, edges : ndarray
        Atom a of group g is the cells ``edges[g, a]:edges[g, a + 1]``.
    exact, exact_by_atom : ndarray
        Each group's counts of exact values, by cell and by atom.
    alpha, shapes : ndarray
        A group's *choice* of α is 0 for its row of ``alpha``, or one more than a row of ``shapes``.
    running : ndarray
        Each shape's running sum, from 0.
    log_weights : ndarray
        Groups by choices: the log prior share, plus the log chance of the exact values' cells.
    proposals : ndarray
        For each group, the running sum from 0 of the chances with which its choices are proposed.
    """

    starts: Ints
    rows: Ints
    likelihood: Floats
    n_atoms: Ints
    edges: Ints
    exact: Floats
    exact_by_atom: Floats
    alpha: Floats
    shapes: Floats
    running: Floats
    log_weights: Floats
    proposals: Floats


class Group(NamedTuple):
    """One of `LatentGroups`."""

    rows: Ints
    likelihood: Floats
    edges: Ints
    exact: Floats
    exact_by_atom: Floats
    alpha: Floats
    shapes: Floats
    running: Floats
    log_weights: Floats
    proposals: Floats


@kernel
def group_at(groups: LatentGroups, index: int, chain: int) -> Group:
    """Views of one group's arrays. Inside `LatentChains`, rows of ``alpha`` belong to chains."""
    start = groups.starts[index]
    end = groups.starts[index + 1]
    return Group(
        groups.rows[start:end],
        groups.likelihood[start:end],
        groups.edges[index, : groups.n_atoms[index] + 1],
        groups.exact[index],
        groups.exact_by_atom[index],
        groups.alpha[chain % len(groups.alpha)],
        groups.shapes,
        groups.running,
        groups.log_weights[index],
        groups.proposals[index],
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
    first = rows.first[kept]
    end = rows.last[kept] + 1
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


def take_group(groups: LatentGroups, index: int) -> LatentGroups:
    """One group, alone."""
    rows = slice(*groups.starts[index : index + 2])
    own = slice(index, index + 1)
    return groups._replace(
        starts=np.array([0, rows.stop - rows.start]),
        alpha=groups.alpha[[index % len(groups.alpha)]],
        **{name: getattr(groups, name)[rows] for name in ("rows", "likelihood")},
        **{
            name: getattr(groups, name)[own]
            for name in ("n_atoms", "edges", "exact", "exact_by_atom", "log_weights", "proposals")
        },
    )
