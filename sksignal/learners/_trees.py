"""A fitted forest and the rows in its leaves, as flat arrays with compiled reads."""

from random import Random
from typing import Any, NamedTuple

import numpy as np

from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array

#: A quantile is found in two passes: over the blocks of ranks, then within one. This
#: many blocks keep both passes short for tens of thousands of rows.
_N_BLOCKS = 256
#: Levels are lowered by this share, so that rounding cannot put one above the total.
_LEVEL_MARGIN = 1e-12


class FlatForest(NamedTuple):
    """The nodes of all trees in a row.

    A split's left child is the next node and ``link`` is its right one. A leaf has
    the feature -1, and its training rows are ``members[bounds[link]:bounds[link+1]]``.
    """

    roots: Array
    feature: Array
    threshold: Array
    link: Array
    bounds: Array
    members: Array

    @classmethod
    def of(cls, forest: Any, X: Array, capacity: int) -> "FlatForest":
        """Flatten a scikit-learn forest that was grown depth first on ``X``.

        A leaf keeps a random ``capacity`` of its rows, if it has more.
        """
        roots = [0]
        features, thresholds, links, sizes, members = [], [], [], [], []
        n_leaves = 0
        for estimator in forest.estimators_:
            tree = estimator.tree_
            is_leaf = tree.children_left < 0
            leaves = _rows_by_leaf(estimator, X, capacity)
            leaf_numbers = n_leaves + is_leaf.cumsum() - 1
            right_children = roots[-1] + tree.children_right
            features.append(np.where(is_leaf, -1, tree.feature))
            thresholds.append(tree.threshold)
            links.append(np.where(is_leaf, leaf_numbers, right_children))
            sizes.append([len(rows) for rows in leaves])
            members.append(np.concatenate(leaves))
            roots.append(roots[-1] + tree.node_count)
            n_leaves += len(leaves)
        return cls(
            np.array(roots[:-1]),
            np.concatenate(features).astype(np.int32),
            np.concatenate(thresholds),
            np.concatenate(links).astype(np.int32),
            np.concatenate([[0], *sizes]).cumsum().astype(np.int32),
            np.concatenate(members).astype(np.int32),
        )


def _rows_by_leaf(tree: Any, X: Array, capacity: int) -> list[Array]:
    nodes = tree.apply(X)
    order = nodes.argsort()
    leaves = np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1)
    # A generator of its own: the global one is shared with the user and other threads.
    shuffler = Random(tree.random_state)
    for rows in leaves:
        if len(rows) > capacity:
            shuffler.shuffle(rows)  # type: ignore[arg-type]
    return [rows[:capacity] for rows in leaves]


@inline
def _leaf(trees: FlatForest, tree: int, X: Array, i: int) -> tuple[int, int]:
    """Return where in ``members`` the leaf of row ``i`` starts and stops."""
    node = trees.roots[tree]
    while trees.feature[node] >= 0:
        left = X[i, trees.feature[node]] <= trees.threshold[node]
        node = node + 1 if left else trees.link[node]
    return trees.bounds[trees.link[node]], trees.bounds[trees.link[node] + 1]


@jit
def leaf_average(trees: FlatForest, X: Array, y: Array) -> Array:
    """Average ``y``, one value per training row, over the leaves that each row is in."""
    result = np.zeros(len(X))
    for tree in range(len(trees.roots)):
        for i in range(len(X)):
            first, stop = _leaf(trees, tree, X, i)
            total = 0.0
            for k in range(first, stop):
                total += y[trees.members[k]]
            result[i] += total / (stop - first)
    return result / len(trees.roots)


@jit
def leaf_quantiles(
    trees: FlatForest, X: Array, ordered: Array, ranks: Array, levels: Array
) -> Array:
    """Return the quantiles of Meinshausen (2006), "Quantile regression forests".

    In each tree, the rows in the leaf of ``x`` share a weight of one. With ``w`` the
    mean of these weights over the trees::

        F(v | x) = sum_i w[i](x) (y[i] <= v)
        quantile(level | x) = the smallest v with F(v | x) >= level

    ``ordered`` holds the sorted targets and ``ranks`` each training row's place there.
    Weights are first summed in blocks of ranks, so that only one block is searched.
    """
    n_trees = len(trees.roots)
    width = len(ordered) // _N_BLOCKS + 1
    result = np.empty((len(X), len(levels)))
    leaves = np.empty((n_trees, 2), np.int64)
    block_weights = np.empty(_N_BLOCKS)
    rank_weights = np.empty(width)
    for i in range(len(X)):
        block_weights[:] = 0.0
        for tree in range(n_trees):
            first, stop = _leaf(trees, tree, X, i)
            leaves[tree, 0], leaves[tree, 1] = first, stop
            for k in range(first, stop):
                block_weights[ranks[trees.members[k]] // width] += 1 / (stop - first)
        for j in range(len(levels)):
            # Find the block in which the cumulative weight reaches the level.
            remaining = levels[j] * n_trees * (1 - _LEVEL_MARGIN)
            block = 0
            while remaining > block_weights[block]:
                remaining -= block_weights[block]
                block += 1
            # Then find the rank within that block.
            rank_weights[:] = 0.0
            for tree in range(n_trees):
                first, stop = leaves[tree, 0], leaves[tree, 1]
                for k in range(first, stop):
                    place = ranks[trees.members[k]] - block * width
                    if 0 <= place < width:
                        rank_weights[place] += 1 / (stop - first)
            for place in range(width):
                if rank_weights[place] > 0 and remaining > 0:
                    remaining -= rank_weights[place]
                    result[i, j] = ordered[block * width + place]
    return result


@jit
def leaf_draws(trees: FlatForest, X: Array, uniforms: Array) -> Array:
    """Pick for each row a tree, then a member of its leaf, whatever the forest's size."""
    rows = np.empty(len(X), np.intp)
    for i in range(len(X)):
        first, stop = _leaf(trees, int(uniforms[0, i] * len(trees.roots)), X, i)
        rows[i] = trees.members[first + int(uniforms[1, i] * (stop - first))]
    return rows
