"""Whether the answer depends on the walls at the ends of tables and around unsampled cells."""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.system import System
from rl_rare.estimates.paths import Paths

_OF_PATHS = 0.01  # the share that may touch a wall: ln p moves by about as much
_OF_STEPS = 1e-3  # the same where there is no horizon, since a long path touches every wall once
_PLAIN_PATHS, _PLAIN_STEPS = 32, 1000  # of the original dynamics, which show the start's basin


def wall_warnings(system: System, paths: Paths) -> list[str]:
    """A step into a wall is not made, so it shows as a position that repeats."""
    if not system.model.has("covered"):
        return []
    held = _held(system, paths.x)
    if system.horizon is None and not system.problem.has_hits:
        return _warning(system, paths.x, held, held.mean(), _OF_STEPS, "driven steps")
    counted = np.ones(len(held), bool) if paths.hit is None else paths.hit
    logs = paths.log_weight - system.problem.bias(system.s) * paths.observable
    share = softmax(logs[counted]) @ held[counted].any(1) if counted.any() else held.any(1).mean()
    found = _warning(system, paths.x, held, share, _OF_PATHS, "paths that matter")
    if found or system.horizon is not None or system.model.has("avoid"):
        return found
    # A rate also depends on the width of the basin, which transition paths do not show.
    held = _held(system, x := _plain_paths(system))
    return _warning(system, x, held, held.mean(), _OF_STEPS, "steps near the start")


def _held(system: System, x: Array) -> Mask:
    return np.asarray((np.diff(x[..., : system.dimension], axis=1) == 0).all(2))


def _plain_paths(system: System) -> Array:
    """Those that touch `reach` begin again."""
    random = np.random.default_rng(0)
    states = [starts := random.choice(system.start_states, _PLAIN_PATHS)]
    for noise in random.normal(size=(_PLAIN_STEPS, _PLAIN_PATHS, len(system.noise_scale))):
        new = system.move(states[-1], 0 * noise, noise, 0.0)[0]
        states.append(np.where(system.model.holds("reach", new, 0.0)[:, None], starts, new))
    return np.stack(states, axis=1)


def _warning(
    system: System, x: Array, held: Mask, share: float, limit: float, whole: str
) -> list[str]:
    if not share > limit:
        return []
    path, step = (np.resize(index[:: len(index) // 256 + 1], 1024) for index in np.nonzero(held))
    states, t = x[path, step], step * system.dt * (system.horizon is not None)
    # Long trial steps from those states tell whose wall it is.
    noise = 3 * np.random.default_rng(0).normal(size=(len(states), len(system.noise_scale)))
    trials = system.wrap(system.dynamics.step(system.field, states, noise, t[len(t) // 2]))
    calls = system.model.tables
    covered = system.model.formulas.array_function([call.covered for call in calls])(trials, t)
    if covered.all():  # the paths stood still for another reason
        return []
    table = covered.sum(0).argmin()
    name, state = calls[table].spline.name, states[covered[:, table].argmin()]
    return [
        f"{100 * share:.2g}% of the {whole} touch a wall where the table {name} ends or is "
        f"unsampled, as at {system.describe(state)}. The estimate is that of the system with this "
        "wall. Unless it is real, extend the table."
    ]
