"""A group's intervals as a tree. Given the data, each node splits its mass by a Dirichlet of its own.

A node's Dirichlet has an entry for each cell that is in none of its children, which is α plus the exact count,
and one for each child, which is the sum of the child's own entries plus its rows. Delayed entry divides by the
chance of an interval where a censored row multiplies, so it is a negative count.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.special import log_rising


class Group(NamedTuple):
    """One group's distinct intervals, in the order of `GroupCounts.intervals`, and its exact counts."""

    firsts: Ints
    lasts: Ints
    weights: Floats
    exact: Floats


class Tree(NamedTuple):
    """Node 0 is the whole support, and each node comes before its children. Cut j lies after cell j."""

    first: Ints
    last: Ints
    weight: Floats
    parent: Ints
    depth: Ints
    node_of_cell: Ints  # the smallest node that holds each cell
    node_of_cut: Ints  # and both sides of each cut
    spine: Ints  # the nodes that reach the top of the support, by depth
    layer: Ints  # how far below the spine each node hangs
    n_layers: int


class Masses(NamedTuple):
    """Sums of the Dirichlets' entries. Each is a sum of its own, since a difference would lose small ones."""

    before_cut: Floats  # within the cut's node
    after_cut: Floats
    before_node: Floats  # within the node's parent
    after_node: Floats
    inner: Floats  # all of a node's entries
    outer: Floats  # its entry in its parent


def each_group(counts: GroupCounts) -> Iterator[Group]:
    """The groups one by one."""
    _, first, last, weight = intervals = counts.intervals()
    starts = intervals.starts(len(counts.exact))
    for exact, start, end in zip(counts.exact, starts, starts[1:], strict=False):
        yield Group(first[start:end], last[start:end], weight[start:end], as_floats(exact))


@kernel
def tree_of(group: Group) -> Tree:
    """From distinct intervals that do not cross, sorted by first cell and then longest first."""
    firsts, lasts, weights, exact = group
    size, n_cells = len(firsts) + 1, len(exact)
    first, last, weight = np.zeros(size, np.int64), np.full(size, n_cells - 1), np.zeros(size)
    for node in range(1, size):
        first[node], last[node], weight[node] = firsts[node - 1], lasts[node - 1], weights[node - 1]
    links = np.zeros((4, size), np.int64)
    parent, depth, spine, layer = links[0], links[1], links[2], links[3]
    node_of_cell, node_of_cut = np.zeros(n_cells, np.int64), np.zeros(n_cells - 1, np.int64)
    node, coming, n_layers = 0, 1, 1
    for cell in range(n_cells):
        while coming < size and first[coming] == cell:
            parent[coming], depth[coming] = node, depth[node] + 1
            node, coming = coming, coming + 1
            if last[node] == n_cells - 1:
                spine[depth[node]] = node
            else:
                layer[node] = layer[parent[node]] + 1
                n_layers = max(n_layers, layer[node] + 1)
        node_of_cell[cell] = node
        if cell < n_cells - 1:
            while last[node] == cell:
                node = parent[node]
            node_of_cut[cell] = node
    spine = spine[: depth[node] + 1]
    return Tree(first, last, weight, parent, depth, node_of_cell, node_of_cut, spine, layer, n_layers)


@kernel
def masses_of(tree: Tree, alpha: Floats, exact: Floats) -> Masses:
    """The posterior's masses under one α."""
    n_cells, size = len(alpha), len(tree.first)
    cuts, nodes = np.empty((2, n_cells - 1)), np.zeros((7, size))
    masses = Masses(cuts[0], cuts[1], nodes[0], nodes[1], nodes[2], nodes[3])
    # Rows are summed apart from α, which may be all that is left when entries cancel them.
    prior, rows, passed = nodes[4], nodes[5], nodes[6]
    node = size - 1
    for cell in range(n_cells - 1, -1, -1):
        if cell < n_cells - 1:
            masses.after_cut[cell] = prior[tree.node_of_cut[cell]] + rows[tree.node_of_cut[cell]]
        prior[tree.node_of_cell[cell]] += alpha[cell]
        rows[tree.node_of_cell[cell]] += exact[cell]
        while node > 0 and tree.first[node] == cell:
            parent = tree.parent[node]
            kept = max(rows[node] + tree.weight[node], 0.0)
            masses.inner[node] = prior[node] + rows[node]
            masses.outer[node] = prior[node] + kept
            masses.after_node[node] = prior[parent] + rows[parent]
            prior[parent] += prior[node]
            rows[parent] += kept
            node -= 1
    masses.inner[0] = masses.outer[0] = prior[0] + rows[0]
    node = 1
    for cell in range(n_cells - 1):
        while node < size and tree.first[node] == cell:
            masses.before_node[node] = passed[tree.parent[node]]
            passed[tree.parent[node]] += masses.outer[node]
            node += 1
        passed[tree.node_of_cell[cell]] += alpha[cell] + exact[cell]
        masses.before_cut[cell] = passed[tree.node_of_cut[cell]]
    if node < size:
        masses.before_node[node] = passed[tree.parent[node]]
    return masses


@kernel
def log_evidence_of_tree(tree: Tree, masses: Masses, alpha: Floats, exact: Floats) -> float:
    """log Pr(values in order) under the plain Dirichlet."""
    n_rows, result = sum(exact), 0.0
    for cell in range(len(alpha)):
        if exact[cell] > 0.0:
            result += log_rising(alpha[cell], exact[cell])
    for node in range(1, len(tree.weight)):
        weight = tree.weight[node]
        n_rows += weight
        if weight > 0.0:
            result += log_rising(masses.inner[node], weight)
        else:
            result -= log_rising(masses.outer[node], -weight)
    return result - log_rising(sum(alpha), max(n_rows, 0.0))
