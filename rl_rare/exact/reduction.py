"""Where a Markov chain ends, and how soon, by state reduction without a subtraction.

Gaussian elimination needs 1 − P(stay), and in a deep well rounding leaves nothing of that. Taking
it as the sum of the ways to leave keeps every result's relative accuracy, however small it is
(Grassmann, Taksar and Heyman, 1985). States are removed in blocks, and only the moves among the
states in touch with those already removed are held, as a dense matrix: the front.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rl_rare.envs.arrays import Array, Indices
from rl_rare.exact import kernels
from rl_rare.exact.lattice import TooCostly

BLOCK = 96  # states: enough for matrix products to run at full speed
MOST_NUMBERS = 2.5e8  # that are kept for the way back: 2 GB, and about half a minute


def reduce_chain(
    moves: sparse.csr_array, exits: Array, entries: Array, orders: list[Indices]
) -> tuple[Array, Array]:
    """Solve a chain whose rows of `moves` and `exits` (states, ways to end) together sum to 1.

    Returns for each state the probability of each way to end, followed by the mean number of
    steps, and the mean visits to each state of paths that enter the chain at `entries`.
    The states are removed in the cheapest of the `orders`.
    """
    numbers, order, as_row, as_column = min(
        (_plan(moves, order) for order in orders), key=lambda plan: plan[0]
    )
    if numbers > MOST_NUMBERS:
        raise TooCostly(
            f"The chain's {len(order)} states would take {numbers:.2g} numbers to solve, and the "
            f"limit is {MOST_NUMBERS:.2g}. The spacing is one step's noise, so a larger dt needs "
            "fewer."
        )
    by_row = moves[order][:, order]
    by_column = by_row.tocsc()
    values, visits = np.column_stack([exits[order], np.ones(len(order))]), entries[order]
    rest, sources, targets, removed = np.zeros((0, 0)), order[:0], order[:0], []
    for first in range(0, len(order), BLOCK):
        count = min(BLOCK, len(order) - first)
        block = slice(first, first + count)
        rows, columns = (
            first + np.flatnonzero(joins[first:] < block.stop) for joins in (as_row, as_column)
        )
        front = np.zeros((len(rows), len(columns)))
        kernels.place(rest, rows.searchsorted(sources), columns.searchsorted(targets), front)
        sources, targets = rows[count:], columns[count:]
        front[:count] += by_row[block][:, columns].toarray()
        back = front[count:, :count] + by_column[:, block][sources].toarray()
        leaving = front[:count, count:].sum(1) + values[block, :-1].sum(1)
        stays = kernels.mean_visits(front[:count, :count].copy(), leaving)
        onward, values[block] = stays @ front[:count, count:], stays @ values[block]
        values[sources] += back @ values[block]
        visits[targets] += visits[block] @ onward
        rest = back @ onward
        rest += front[count:, count:]
        removed.append((block, sources, targets, stays, onward, back))
    for block, sources, targets, stays, onward, back in reversed(removed):
        values[block] += onward @ values[targets]
        visits[block] = (visits[block] + visits[sources] @ back) @ stays
    return values[order.argsort()], visits[order.argsort()]


def _plan(moves: sparse.csr_array, order: Indices) -> tuple[float, Indices, Indices, Indices]:
    """The numbers to keep, the order, and when each state joins the front's rows and columns."""
    rank, links, places = order.argsort(), moves.tocoo(), np.arange(len(order))
    source, target = rank[links.row], rank[links.col]
    as_row, as_column = places.copy(), places.copy()
    np.minimum.at(as_row, source, target)
    np.minimum.at(as_column, target, source)
    return float((2 * places - as_row - as_column + 2 * BLOCK).sum()), order, as_row, as_column
