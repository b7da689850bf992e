"""Groups of states and columns that share nothing, and so are filtered apart.

The cost of a row is cubic in the size of a model, but only linear in its blocks.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from sksignal._algorithms.kalman.regression import Evidence
from sksignal._algorithms.kalman.state import Diffuse, State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

#: Small groups are bundled into blocks of at least this many states. At that size, a
#: row of a stream costs as much as the extra call that a block needs.
_STATES_PER_BLOCK = 12
#: A smaller model is filtered whole.
LEAST_STATES = 2 * _STATES_PER_BLOCK


class Block(NamedTuple):
    """Some states and the columns that observe them, with their own matrices."""

    states: Array
    columns: Array
    system: System


class BlockState(NamedTuple):
    """A state held as independent parts, one for each block.

    Attributes
    ----------
    members : list of ndarray
        The positions of each block's states in the whole state.
    parts : list of State
    """

    members: list[Array]
    parts: list[State]

    def whole(self) -> State:
        """Return the parts as one state."""
        order = np.argsort(np.concatenate(self.members))
        mean = np.vstack([part.mean for part in self.parts])[order]
        cov = block_diag(*(part.cov for part in self.parts))[np.ix_(order, order)]
        diffuse = [part.diffuse for part in self.parts if part.diffuse is not None]
        if not diffuse:
            return State(mean, cov)
        bases = [
            np.empty((len(part.mean), 0))
            if part.diffuse is None
            else part.diffuse.basis
            for part in self.parts
        ]
        joined = Diffuse(
            np.ascontiguousarray(block_diag(*bases)[order]),
            _joined([one.evidence for one in diffuse]),
            max(one.tolerance for one in diffuse),
            sum(one.log_volume for one in diffuse),
        )
        return State(mean, cov, joined)


def _joined(parts: list[Evidence]) -> Evidence:
    """Return the evidence of independent blocks as that of one regression."""
    left = block_diag(*(part.triangle[:, : len(part.floors)] for part in parts))
    right = np.vstack([part.triangle[:, len(part.floors) :] for part in parts])
    return Evidence(
        np.hstack([left, right]),
        np.concatenate([part.floors for part in parts]),
        block_diag(*(part.frame for part in parts)),
        np.vstack([part.shift for part in parts]),
        np.sum([part.totals for part in parts], axis=0),
        np.sum([part.n_constraints for part in parts], axis=0),
    )


def find_blocks(system: System) -> list[Block]:
    """Return the independent blocks of a system, or an empty list if it has only one.

    They are the connected components of the graph that links states and columns
    wherever ``T``, ``Q``, ``Z`` or ``H`` has an entry.
    """
    T, _, Q = system.transition
    Z, _, H = system.observation
    m = T.shape[1]
    moves, loads = csr_array(T.any(axis=0) | Q.any(axis=0)), csr_array(Z.any(axis=0))
    links = block_array([[moves, None], [loads, csr_array(H.any(axis=0))]])
    n_groups, labels = connected_components(links, directed=False)
    n_states = np.bincount(labels[:m], minlength=n_groups)
    n_columns = np.bincount(labels[m:], minlength=n_groups)
    # A block needs states and columns, so groups that lack either join a neighbour.
    bundles = np.empty(n_groups, int)
    bundle = size = width = 0
    for group in range(n_groups):
        if size >= _STATES_PER_BLOCK and width and n_states[group] and n_columns[group]:
            bundle += 1
            size = width = 0
        bundles[group] = bundle
        size += n_states[group]
        width += n_columns[group]
    if not bundle:
        return []
    of_state, of_column = bundles[labels[:m]], bundles[labels[m:]]
    return [
        _block(system, np.flatnonzero(of_state == i), np.flatnonzero(of_column == i))
        for i in range(bundle + 1)
    ]


def _block(system: System, states: Array, columns: Array) -> Block:
    def part(law: Affine, rows: Array) -> Affine:
        arrays = (
            law.matrix[:, rows[:, None], states],
            law.offset[:, rows],
            law.cov[:, rows[:, None], rows],
        )
        return Affine(*map(np.ascontiguousarray, arrays))

    own = System(part(system.transition, states), part(system.observation, columns))
    return Block(states, columns, own)


def split_state(state: State | BlockState, blocks: list[Block]) -> BlockState | None:
    """Return the state of each block, or None if the state ties blocks together."""
    members = [block.states for block in blocks]
    if isinstance(state, BlockState):
        if len(members) == len(state.members) and all(
            map(np.array_equal, members, state.members)
        ):
            return state
        state = state.whole()
    diffuse = state.diffuse
    if diffuse is not None and (diffuse.log_volume or not diffuse.is_unobserved):
        return None
    parts = []
    n_entries = n_lanes = 0
    for own in members:
        part = State(state.mean[own], state.cov[np.ix_(own, own)])
        n_entries += int(np.count_nonzero(part.cov))
        if diffuse is not None and (lanes := diffuse.basis[own].any(axis=0)).any():
            basis = np.ascontiguousarray(diffuse.basis[np.ix_(own, lanes)])
            evidence = Evidence.none(basis.shape[1])
            part = part._replace(diffuse=Diffuse(basis, evidence, diffuse.tolerance))
            n_lanes += basis.shape[1]
        parts.append(part)
    # Blocks are tied by a diffuse direction that they share, or by a covariance.
    shares_lanes = diffuse is not None and n_lanes > diffuse.basis.shape[1]
    if shares_lanes or n_entries < np.count_nonzero(state.cov):
        return None
    return BlockState(members, parts)


def whole(state: State | BlockState) -> State:
    """Return a state as one, though it may have been kept in parts."""
    return state.whole() if isinstance(state, BlockState) else state
