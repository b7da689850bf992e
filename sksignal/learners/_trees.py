"""A fitted quantile forest as flat arrays, a tenth of its size, with compiled reads."""

from typing import Any, NamedTuple

import numpy as np

from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array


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
    def of(cls, forest: Any) -> "FlatForest":
        """Flatten a forest of the quantile-forest package, grown depth first."""
        ranks = np.asarray(forest.forest_.y_train_leaves)[:, :, 0]
        roots, features, thresholds, links, sizes, members = [0], [], [], [], [], []
        n_leaves = 0
        for estimator, held in zip(forest.estimators_, ranks, strict=True):
            tree = estimator.tree_
            leaf = tree.children_left < 0
            held = held[: tree.node_count][leaf]
            features.append(np.where(leaf, -1, tree.feature))
            thresholds.append(tree.threshold)
            numbers = n_leaves + leaf.cumsum() - 1
            links.append(np.where(leaf, numbers, roots[-1] + tree.children_right))
            sizes.append((held > 0).sum(axis=1))
            members.append(forest.sorter_[held[held > 0] - 1, 0])
            roots.append(roots[-1] + tree.node_count)
            n_leaves += len(held)
        return cls(
            np.array(roots[:-1]),
            np.concatenate(features).astype(np.int32),
            np.concatenate(thresholds),
            np.concatenate(links).astype(np.int32),
            np.concatenate([[0], *sizes]).cumsum().astype(np.int32),
            np.concatenate(members).astype(np.int32),
        )


@inline
def _leaf(trees: FlatForest, tree: int, X: Array, i: int) -> tuple[int, int]:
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

    ``ordered`` holds the sorted targets and ``ranks`` each training row's place there.
    Weights are summed in blocks of ranks, so that only one block is ever sorted.
    """
    n_blocks, n_trees = 256, len(trees.roots)
    width = len(ordered) // n_blocks + 1
    result, spans = np.empty((len(X), len(levels))), np.empty((n_trees, 2), np.int64)
    coarse, fine = np.empty(n_blocks), np.empty(width)
    for i in range(len(X)):
        coarse[:] = 0.0
        for tree in range(n_trees):
            first, stop = spans[tree, 0], spans[tree, 1] = _leaf(trees, tree, X, i)
            for k in range(first, stop):
                coarse[ranks[trees.members[k]] // width] += 1 / (stop - first)
        for j in range(len(levels)):
            rest, block = levels[j] * n_trees * (1 - 1e-12), 0
            while rest > coarse[block]:
                rest, block = rest - coarse[block], block + 1
            fine[:] = 0.0
            for tree in range(n_trees):
                first, stop = spans[tree, 0], spans[tree, 1]
                for k in range(first, stop):
                    place = ranks[trees.members[k]] - block * width
                    if 0 <= place < width:
                        fine[place] += 1 / (stop - first)
            for place in range(width):
                if fine[place] > 0 and rest > 0:
                    rest -= fine[place]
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
