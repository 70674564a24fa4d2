"""Refusals that take a look at a system's values, before any time is spent on training."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.forces import operations
from rl_rare.envs.regions import search as target
from rl_rare.envs.regions.probes import around_start, thermal_reach
from rl_rare.envs.system import System

_SMALLEST_JUMP = 0.01  # in kT; below it lie cut-offs that were rounded to a few digits


def check_start(system: System) -> None:
    model, start = system.model, np.array([system.start])
    values = {
        **{f"the {name}": model.evaluate(name, start, 0.0) for name in model.of_dynamics},
        "the potential": model.potential(start, 0.0),
        "the observable": model.increment(start, np.ones((1, system.dimension)), 0.0, system.dt),
        "the order parameter": model.order_parameter(start),
    }
    for name, value in values.items():
        if value is not None and not np.isfinite(value).all():
            raise InputError(
                f"start: {name} is not finite there. Move the start, or look in {name} for a "
                "division by zero, an overflow, or the root or log of a negative number."
            )


def check_potential(system: System) -> None:
    """Refuse a potential that is seen to jump, because the paths would not feel it."""
    energy = system.model.formulas.scalar("potential")
    if energy is None:
        return
    kT = np.min(system.kT or 1.0)
    for switch in sorted(energy.atoms(operations.sign), key=sympy.default_sort_key):
        before, after = (system.model.potential(side, 0.0) for side in _astride(system, switch))
        assert before is not None and after is not None
        with np.errstate(invalid="ignore"):
            jumps = np.abs(after - before) > _SMALLEST_JUMP * kT + 1e-9 * np.abs(before)
        if jumps.any():
            raise InputError(
                "potential: it jumps where a step or sign switches, and a jump exerts no force. "
                "Shift its pieces so that they meet, or smooth the step with tanh."
            )


def _astride(system: System, switch: sympy.Expr) -> tuple[Array, Array]:
    """Pairs of states that differ only by rounding, with a sign that differs between them."""
    evaluate = system.model.formulas.array_function([switch])
    states = around_start(system, 256)
    signs = evaluate(states, 0.0)[:, 0]
    pairs = min((signs < 0).sum(), (signs > 0).sum())
    below, above = states[signs < 0][:pairs], states[signs > 0][:pairs]
    for _ in range(60):
        middle = (below + above) / 2
        signs = evaluate(middle, 0.0)
        below, above = np.where(signs < 0, middle, below), np.where(signs > 0, middle, above)
    return below, above


def check_target(system: System) -> None:
    """Refuse a guide outside the target, and a target in which no point can be found."""
    goal = system.model.goal
    if goal is None:
        return
    if system.has_order_parameter:
        return  # the guide is then no state
    guide = system.guide or ()
    # A guide with positions only cannot be judged by a target that also constrains velocities.
    judged = bool(guide) and max(target.variables(system), default=0) < len(guide)
    if judged and target.contains(system, np.array([guide + system.start[len(guide) :]]))[0]:
        return
    if guide and not judged and target.formula(system) is None:
        return  # the search is too weak on a torch function to overrule its author
    if not len(target.scattered_inside(system)):
        raise InputError(
            f"{goal}: nothing seems to satisfy it. Check its signs and bounds, and if they are "
            "right, give a point inside it as guide."
        )
    if judged:
        raise InputError(f"guide: it is not inside the {goal}. Move it inside, or remove it.")


def check_sets(system: System) -> None:
    """Refuse a start at which paths would end at once, and sets that contradict each other."""
    model, t = system.model, system.horizon or 0.0
    for name in filter(model.has, ("reach", "avoid")):
        if model.holds(name, system.start_states, 0.0).any():
            raise InputError(f"start: it is inside {name}, so paths end at once. Move either one.")
    if model.has("basin") and model.has("avoid"):
        raise InputError("basin: with avoid, a transition starts from avoid. Remove basin.")
    for name in filter(model.has, ("avoid", "basin") if model.has("reach") else ()):
        other = replace(system, model=replace(model, goal=name))
        states = np.vstack([target.scattered_inside(system), target.scattered_inside(other)])
        both = states[model.holds("reach", states, t) & model.holds(name, states, t)]
        if len(both):
            nearest = both[np.argmin(np.abs((both - system.start) / thermal_reach(system)).sum(1))]
            raise InputError(
                f"{name}: it overlaps reach, as at {system.describe(nearest)}. Keep them apart, "
                "for instance with 'and not'."
            )


def check_features(system: System) -> None:
    if system.features is None:
        return
    from rl_rare.envs.forces.functions import check_features  # torch takes seconds to import

    check_features(system.features, around_start(system, 64)[:7, : system.dimension])
