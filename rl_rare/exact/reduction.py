"""Where a Markov chain ends, and how soon, by state reduction without a subtraction.

Gaussian elimination needs 1 − P(stay), and in a deep well rounding leaves nothing of that. Taking
it as the sum of the ways to leave keeps every result's relative accuracy, however small it is
(Grassmann, Taksar and Heyman, 1985). States are removed in blocks, along the matrix's band.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rl_rare.envs.arrays import Array
from rl_rare.exact import kernels
from rl_rare.exact.lattice import TooCostly

BLOCK = 96  # states: enough for matrix products to run at full speed
MOST_NUMBERS = 2.5e8  # that are kept for the way back: 2 GB, and about half a minute


def reduce_chain(moves: sparse.csr_array, exits: Array, entries: Array) -> tuple[Array, Array]:
    """Solve a chain whose rows of `moves` and `exits` (states, ways to end) together sum to 1.

    Returns for each state the probability of each way to end, followed by the mean number of
    steps, and the mean visits to each state of paths that enter the chain at `entries`.
    """
    size, links = len(exits), moves.tocoo()
    coupled = np.arange(size)
    np.maximum.at(coupled, np.minimum(links.row, links.col), np.maximum(links.row, links.col))
    firsts = np.arange(0, size, BLOCK)
    ends = np.maximum.accumulate(coupled)[np.minimum(firsts + BLOCK, size) - 1] + 1
    if (numbers := 2.0 * BLOCK * (ends - firsts).sum()) > MOST_NUMBERS:
        raise TooCostly(
            f"The chain's {size} states would take {numbers:.1g} numbers to solve, and the limit "
            f"is {MOST_NUMBERS:.1g}. The spacing is one step's noise, so a larger dt needs fewer."
        )
    values, visits = np.column_stack([exits, np.ones(size)]), entries.copy()
    rest, removed = np.zeros((0, 0)), []
    for first, end in zip(firsts, ends, strict=True):
        known, count = len(rest), min(BLOCK, size - first)
        front = np.empty((end - first, end - first))  # the moves among the states still in touch
        front[:known, :known] = rest
        front[known:] = moves[first + known : end, first:end].toarray()
        front[:known, known:] = moves[first : first + known, first + known : end].toarray()
        block, others = slice(first, first + count), slice(first + count, end)
        leaving = front[:count, count:].sum(1) + values[block, :-1].sum(1)
        stays = kernels.mean_visits(front[:count, :count].copy(), leaving)
        onward, back = stays @ front[:count, count:], front[count:, :count].copy()
        values[block] = stays @ values[block]
        values[others] += back @ values[block]
        visits[others] += visits[block] @ onward
        rest = back @ onward
        rest += front[count:, count:]
        removed.append((block, others, stays, onward, back))
    for block, others, stays, onward, back in reversed(removed):
        values[block] += onward @ values[others]
        visits[block] = (visits[block] + visits[others] @ back) @ stays
    return values, visits
