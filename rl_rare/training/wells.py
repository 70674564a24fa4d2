"""The pilot of a passage: the wells that would hold a path, and a heat at which to leave them.

Hot paths are quenched. Those that then stay away from all known wells for long have found another.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import InputError
from rl_rare.envs.problems.legs import Leg
from rl_rare.envs.regions import cores
from rl_rare.envs.regions.cores import Core
from rl_rare.envs.system import System
from rl_rare.estimates.trace import Trace
from rl_rare.training import tuning
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.pilot import Pilot, rows_of
from rl_rare.training.settling import Well, settle


@dataclass
class Landscape:
    wells: list[Well] = field(default_factory=list)  # the start's comes first
    deep: bool = True  # if not, the one well is shallow, and plain paths can be waited for
    heat: float = 1.0
    burn_in: float = 0.0  # steps in which undriven paths settle, shallow side wells included
    duration: float = 1.0  # steps that the undriven pilot paths from the start lasted
    warnings: list[str] = field(default_factory=list)

    def state_dict(self) -> dict[str, Any]:
        arrays = [(w.core.centre, w.core.inverse_radii, w.states) for w in self.wells]
        pairs = zip(arrays, self.wells, strict=True)
        return vars(self) | {"wells": [[*map(torch.tensor, a), w.correlation] for a, w in pairs]}

    @classmethod
    def from_state(cls, system: System, state: dict[str, Any]) -> Landscape:
        wells = [
            Well(
                Core(system, centre.numpy(), radii.numpy(), cores.periods(system)),
                rows.numpy(),
                time,
            )
            for centre, radii, rows, time in state["wells"]
        ]
        return replace(cls(**state), wells=wells)


class Explorer:
    def __init__(self, pilot: Pilot) -> None:
        assert pilot.task.system is not None
        self.pilot, self.system, self.found = pilot, pilot.task.system, Landscape()
        self.visited: list[Array] = []  # by hot paths, as (rows, state)
        self._correlation = 1.0  # the longest so far
        self._warned = False

    def explore(self) -> Landscape:
        pilot, found, is_rate = self.pilot, self.found, not self.system.model.has("avoid")
        starts = pilot.first_states(tuning.PILOT_PATHS)
        nearest = self._settle(starts)
        trace, length = self._quench(starts)
        found.duration = max(1.0, float(trace.alive[:-1].sum(0).mean()) * length)
        self._search(starts, must_settle=is_rate)
        found.deep, arrivals = bool(found.wells) or not is_rate, [-math.inf]
        if not found.deep:
            found.wells.append(nearest)
        self.visited.append(rows_of(trace.states[::8]))
        common = self._reached(trace).mean() >= tuning.COMMON
        given = pilot.parts.settings.training.heat
        for found.heat, reached in pilot.heating(lambda heat: self._heat(starts, heat)):  # noqa: B020
            # Beside avoid, even free diffusion may seldom arrive, and more heat would not help.
            saturated = tuning.COMMON / 4 <= reached < tuning.SATURATED * arrivals[-1]
            arrivals.append(reached)
            if reached >= tuning.COMMON or saturated:
                break
        if max(arrivals) <= 0 and not common and not given:
            raise InputError(
                f"reach: no pilot path touched it, even at {found.heat:.3g} times the temperature. "
                "Check that paths can get there. If they can, give a smaller dt, which allows more "
                "heat."
            )
        return found

    def _heat(self, starts: Array, heat: float) -> float:
        """The least share of hot paths that arrives from any origin, once quenched."""
        share, least = tuning.HOT_LENGTH
        length = self._length(max(least, share * self._correlation))
        origins, reached = [well.states.T for well in self.found.wells], []
        for origin in origins + [starts] * self.system.model.has("avoid"):
            trace = self.pilot.follow(spread_over(origin, 2 * tuning.PILOT_PATHS), length, heat)
            self.visited.append(rows_of(trace.states[::8]))
            count = self._reached(trace).sum()
            if (hot := trace.states[-1][:, trace.alive[-1]]).size:
                count += self._search(hot[:, : tuning.PILOT_PATHS])
            reached.append(count / trace.alive.shape[1])
        return 0.0 if len(self.found.wells) > len(origins) else float(min(reached))

    def _reached(self, trace: Trace) -> Mask:
        return ~trace.alive[-1] & self.system.model.holds("reach", trace.states[-1].T, 0.0)

    def _length(self, steps: float) -> int:
        return math.ceil(min(steps, self.pilot.longest) / tuning.PILOT_BLOCKS)

    def _leg(self) -> Leg:
        known = tuple(well.core for well in self.found.wells if self.found.deep)
        return Leg(self.system.model, self.system.dt, absorbing=known)

    def _quench(self, states: Array) -> tuple[Trace, int]:
        """Follow paths until they end or enter a known well, for as long as a shallow one holds."""
        share, least = tuning.DEEP_WELL
        length = self._length(max(least, share * self._correlation))
        return self.pilot.follow(states, length, problem=self._leg()), length

    def _search(self, states: Array, must_settle: bool = False) -> int:
        """Add the deep wells that hold paths from these states. Returns how many paths arrive."""
        found, arrived = self.found, 0
        for _ in range(2 * tuning.MOST_WELLS):
            trace, length = self._quench(states)
            arrived += int(self._reached(trace).sum())
            returned = ~trace.alive[-1] & ~self._reached(trace)
            slowest = trace.alive[:, returned].sum(0).max(initial=0) * length
            found.burn_in = max(found.burn_in, 2.0 * slowest, tuning.BURN_IN * self._correlation)
            if not (states := trace.states[-1][:, trace.alive[-1]]).size:
                break
            well = self._settle(states)
            where = self.system.describe(well.states[0])
            if well.is_open and must_settle:
                raise InputError(
                    f"start: there is no basin around it. Paths keep spreading, as far as {where}, "
                    "so the mean time to reach may be infinite. Confine them, or give a horizon."
                )
            if well.is_open:
                self._warn(f"Paths that get to {where} keep spreading, and may never return")
                break
            stayed = self._quench(spread_over(well.states.T, tuning.PILOT_PATHS // 4))[0].alive[-1]
            if stayed.mean() >= 0.5:
                if not found.deep or len(found.wells) == tuning.MOST_WELLS:
                    self._warn(f"There is a deep well at {where} that the estimate leaves out")
                    break
                found.wells.append(well)
                if name := well.slow_variable():
                    found.warnings.append(
                        f"The variable {name} changes too slowly to settle in the pilot paths, and "
                        "the others depend on it. The estimate holds for its values near "
                        f"{where}, and not if it moves far during the wait."
                    )
        else:
            self._warn(f"Paths keep being held in wells near {where} that are hard to tell apart")
        return arrived

    def _settle(self, states: Array) -> Well:
        well = settle(self.pilot, states, self._leg())
        self._correlation = max(self._correlation, well.correlation)
        return well

    def _warn(self, finding: str) -> None:
        """Of the first such place only, since every heat would find it again."""
        if not self._warned:
            self.found.warnings.append(
                f"{finding}. The time that paths spend there could be most of the wait. If they "
                "should not go there, add a wall; otherwise estimate each part of the way alone."
            )
        self._warned = True
