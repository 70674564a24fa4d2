"""The routes that hot undriven paths take, which a network must keep and is tested on.

A grid remembers a route that its paths have left, but a network forgets it, and then nothing in
its own weights shows the loss. So some training paths start on every route, and undriven paths
from the same states test the value afterwards.
"""

from __future__ import annotations

import math

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.problems.legs import Leg
from rl_rare.estimates.chain import REACH
from rl_rare.training import tuning
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.pilot import Pilot
from rl_rare.training.questions.network import Network

_ADVICE = (
    "Take the estimate as a lower bound. Train for longer, or with more forces (training.forces), "
    f"or give up to {tuning.GRID_LIMIT} features that tell the routes apart."
)


def hot_routes(pilot: Pilot, network: Network, goal: int) -> Array:
    """States (rows, state) that hot undriven paths passed shortly before they arrived."""
    origins = np.vstack(
        [network.origin_states(start) for start, end in network.legs if end == goal]
    )
    problem, heat = network.problem(goal), network.landscape.heat
    slowest = max((well.correlation for well in network.landscape.wells), default=0.0)
    share, least = tuning.HOT_LENGTH
    length = math.ceil(min(max(least, share * slowest), pilot.longest) / tuning.PILOT_BLOCKS)
    found: list[Array] = []
    arrivals = 0
    while arrivals < tuning.ROUTE_PATHS and len(found) < tuning.ROUTE_ROUNDS:
        starts = spread_over(origins.T, 2 * tuning.PILOT_PATHS)
        trace = pilot.follow(starts, length, heat, problem)
        arrived = ~trace.alive[-1] & problem.hit(trace.states[-1].T, np.zeros(1))
        blocks_left = trace.alive[::-1].cumsum(0)[::-1]
        late = trace.alive & arrived & (blocks_left <= tuning.ROUTE_BLOCKS)
        found.append(trace.states.transpose(0, 2, 1)[late])
        arrivals += int(arrived.sum())
    return np.vstack(found)


def route_warnings(pilot: Pilot, network: Network) -> list[str]:
    """Whether undriven paths arrive from states where every force's value says that they cannot."""
    warnings = []
    for goal in network.trainers:
        states = network.curricula(goal)[0].route_states
        if goal == REACH and len(states) < tuning.ROUTE_PATHS:
            warnings.append(
                "Too few hot paths arrived to show the routes, so the network may have missed "
                f"one, and its weights would not show that. {_ADVICE}"
            )
        elif len(states) and len(missed := _unexpected_arrivals(pilot, network, goal, states)):
            warnings.append(
                f"The forces miss a route: undriven paths get {network.describe_goal(goal)} from "
                f"{network.system.describe(missed[0])}, where the learnt value gives them almost "
                f"no chance. {_ADVICE}"
            )
    return warnings


def _unexpected_arrivals(pilot: Pilot, network: Network, goal: int, states: Array) -> Array:
    """Their starts, the least expected first. None unless chance cannot explain their number."""
    values = network.values(goal, states).max(0)
    doubted = np.argsort(values)[: int((values < tuning.HOPELESS_VALUE).sum())]
    if not len(doubted):
        return states[:0]
    rows = np.resize(doubted, max(len(doubted), 4 * tuning.PILOT_PATHS))
    # A path that falls into any core has missed, which can only lower the count.
    cores = tuple(well.core for well in network.landscape.wells)
    anywhere = Leg(network.system.model, network.system.dt, absorbing=cores)
    length = math.ceil(min(tuning.DEEP_WELL[1], pilot.longest) / tuning.PILOT_BLOCKS)
    trace = pilot.follow(states[rows].T, length, problem=anywhere)
    ends, problem = trace.states[-1].T, network.problem(goal)
    arrived = problem.stops(ends, np.zeros(1)) & problem.hit(ends, np.zeros(1))
    least, factor = tuning.UNEXPECTED_ARRIVALS
    surprising = arrived.sum() > least + factor * np.exp(values[rows]).sum()
    return states[rows[arrived & surprising]]
