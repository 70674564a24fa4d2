"""The rate of a rare event: the flux of transitions, over the weight of the start's side.

Biased walkers give both. Their states, with the bias undone, give that weight, and shots from near
the top of the barrier give the flux. Each walker is independent, and their scatter is the error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import poisson

from rl_rare.agents.approximators.kernels import Kernels, KernelValue
from rl_rare.agents.rollouts.population import Path
from rl_rare.agents.rollouts.shooting import Aim, Shots
from rl_rare.agents.rules.value_iteration import shot_committor
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.geometry import periods_of
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.estimates.flux import Flux
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.stage import Goal, Scalars, Stage, Work, too_few_paths, updates_for

_FIRST_FREQUENCY = 0.03  # of shots, before their cost is known
_SAMPLING_FREQUENCY = 4.0  # times the estimate's, since a sample needs no weight of the basin
_MOST_SHOTS = 20_000  # that the committor is learnt from
_UNLIKELY = 1e-3


def _shoot(work: Work, aim: Aim, walkers: Array, strides: int) -> tuple[Array, Array, Shots]:
    """The walkers' variables (strides, walkers, variables), their last snapshots, and the shots."""
    groups, shots = work.groups(walkers), Shots()
    outputs = work.map("shoot", [(aim, group, strides) for group in groups])
    for index, (_, own) in enumerate(outputs):
        own.paths = [replace(p, origin=p.origin + index * len(groups[0])) for p in own.paths]
        shots = Shots(
            *(a + b for a, b in zip(vars(shots).values(), vars(own).values(), strict=True))
        )
    variables = np.concatenate([tour.variables for tour, _ in outputs], axis=1)
    return variables, np.concatenate([tour.last for tour, _ in outputs]), shots


def _committor(molecule: Molecule, survey: Survey, shots: Array, size: int) -> KernelValue:
    """In the first `size` variables. A row of `shots` has them all, and then the outcome."""
    points, spacings = shots[:, :size], tuning.SHOT_SPACING * survey.scales[:size]
    periods = periods_of(molecule.cells[:size])
    kernels = Kernels.covering(points, spacings, periods, tuning.MOST_KERNELS)
    return shot_committor(kernels, points, shots[:, -1])


def _with(known: Array | None, shots: Shots) -> Array | None:
    if not shots.points:
        return known
    new = np.column_stack([shots.points, shots.arrivals])
    return new if known is None else np.vstack([known, new])[:_MOST_SHOTS]


@dataclass
class LearningCommittor(Stage):
    """Shots show where the barrier is. The bias then ends there, and the shots aim at it."""

    name = "learning"

    survey: Survey
    flooding: Flooding
    walkers: Array
    recent: list[Path]
    shots: Array | None = None
    costs: list[float] = field(default_factory=lambda: [0.0, 0.0])  # the shots' steps and number
    frequency: float = _FIRST_FREQUENCY
    crossed: list[int] = field(default_factory=list)  # the walkers that have made a transition
    updates: int = 0

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule, flooding = work.molecule, self.flooding
        aim = self._aim(molecule, tuning.LEAST_AIMS[0])
        variables, self.walkers, shots = _shoot(work, aim, self.walkers, tuning.SHOT_STRIDES[0])
        self.shots, self.updates = _with(self.shots, shots), self.updates + 1
        self.costs = [self.costs[0] + shots.steps, self.costs[1] + len(shots.points)]
        self.crossed = sorted({*self.crossed, *(path.origin for path in shots.paths)})
        self.recent = shots.paths or self.recent
        flooding.learn(molecule, variables, work.random)
        if self.shots is not None:
            committor = _committor(molecule, self.survey, self.shots, molecule.feature_count)
            self._bring_back(molecule, variables, committor, work.random)
        flooding.reweigh(molecule, None if self.shots is None else committor)
        least, most = tuning.LEARNING_UPDATES
        mixed = len(self.crossed) >= tuning.MIXED * len(self.walkers)
        over = self.updates >= (least if mixed else most)
        aim = self._affordable(molecule, self._aim(molecule, tuning.LEAST_AIMS[over]), variables)
        self.frequency = aim.frequency
        scalars = {"paths/hit_fraction": len(shots.paths) / max(1, len(shots.points))}
        return Shooting(self.survey, aim, self.walkers, self.shots) if over else self, scalars

    def _aim(self, molecule: Molecule, least: float) -> Aim:
        survey, size = self.survey, len(molecule.variables)
        assert survey.basin is not None
        committor = None if self.shots is None else _committor(molecule, survey, self.shots, size)
        umbrellas = self.flooding.umbrellas
        return Aim(survey.basin, umbrellas, committor, self.frequency, least, survey.longest)

    def _affordable(self, molecule: Molecule, aim: Aim, variables: Array) -> Aim:
        """With the frequency at which shots take their share of the steps."""
        share = float(aim.chances(np.concatenate(list(variables))).mean()) / aim.frequency
        cost = share * (self.costs[0] + 1) / (self.costs[1] + 1)
        allowed = molecule.stride * molecule.interval * tuning.SHOT_SHARE / (1 - tuning.SHOT_SHARE)
        return replace(aim, frequency=min(tuning.MOST_FREQUENT, allowed / cost))

    def _bring_back(
        self,
        molecule: Molecule,
        variables: Array,
        committor: KernelValue,
        random: np.random.Generator,
    ) -> None:
        """Walkers that are far over the barrier would be torn back by the springs."""
        features = variables[-1, :, : molecule.feature_count]
        beyond = np.exp(committor(features)) > (1 + tuning.BEYOND) / 2
        if not beyond.all():
            self.walkers[beyond] = self.walkers[
                random.choice(np.flatnonzero(~beyond), beyond.sum())
            ]

    def updates_left(self, goal: Goal) -> int:
        return tuning.USUAL_MOLECULE_UPDATES

    def chosen_basin(self) -> Basin | None:
        return self.survey.basin


@dataclass
class Shooting(Stage):
    """The bias and the aim no longer change."""

    name, method = "estimating", "shooting"

    survey: Survey
    aim: Aim
    walkers: Array
    shots: Array | None
    flux: Flux = field(default_factory=Flux)
    recent: list[Path] = field(default_factory=list)
    stuck: Array | None = None  # where the latest shot that was cut off had got to
    updates: int = 0

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule, aim, count = work.molecule, self.aim, len(self.walkers)
        variables, self.walkers, shots = _shoot(work, aim, self.walkers, tuning.SHOT_STRIDES[1])
        self.shots, self.updates = _with(self.shots, shots), self.updates + 1
        self.recent = (shots.paths + self.recent)[: tuning.KEPT_PATHS]
        scalars = {"paths/hit_fraction": len(shots.paths) / max(1, len(shots.points))}
        if self.updates <= tuning.UNCOUNTED_UPDATES:
            return self, scalars
        rows = variables.reshape(-1, len(molecule.variables))
        inside = aim.basin.holds(molecule, rows)
        near = inside if aim.committor is None else aim.committor(rows) < math.log(0.5)
        near = inside | near & ~molecule.stops(rows)
        weights = np.zeros(len(rows))
        weights[near] = np.exp(-aim.umbrellas.bias(rows[near, : molecule.feature_count]))
        self.flux.add(
            [(path.origin, path.weight, len(path.variables) - 1) for path in shots.paths],
            weights.reshape(-1, count).sum(0),
            np.asarray(inside.reshape(-1, count).any(0)),
            shots.stuck_weight,
        )
        self.stuck = shots.stuck[-1] if shots.stuck else self.stuck
        return self, scalars | {
            "estimate/log_rate": self.flux.log_rate,
            "estimate/stderr": self.flux.stderr,
        }

    def updates_left(self, goal: Goal) -> int:
        flux = self.flux
        sound = min(len(flux.weights) / tuning.LEAST_COUNTED, flux.mixed / tuning.MIXED)
        return updates_for(goal.progress(flux.paths, flux.stderr, sound), self.updates)

    def result(self, molecule: Molecule) -> Result:
        flux = self.flux
        if not flux.weights:
            return super().result(molecule)
        warnings = [*self.survey.warnings, *flux.warnings(tuning.MIXED, tuning.LEAST_COUNTED)]
        if self.stuck is not None and flux.cut_off > min(0.1, flux.stderr / 4):
            warnings.append(
                f"Paths are held for over {self.aim.longest * molecule.look_time:.3g} ps in a well "
                f"near {molecule.describe(self.stuck)}, and were cut off there. Transitions "
                "through it are left out, so the rate may be too low. Estimate the rate to that "
                "well, and then the rate from a structure in it."
            )
        if not math.isfinite(flux.log_rate):
            return Result(warnings=warnings)
        arrived, time = self.survey.early
        if poisson.sf(arrived - 1, time * math.exp(flux.log_rate)) < _UNLIKELY:
            warnings.append(
                f"{arrived} of the plain pilot paths arrived, which this rate makes very unlikely. "
                "The structure may start high up the barrier. The rate is that of a molecule "
                "that has first settled, and the mean time from this start is shorter."
            )
        result = Result(log_rate=flux.log_rate, log_rate_stderr=flux.stderr, warnings=warnings)
        result.mfpt, result.paths, result.ess = math.exp(-flux.log_rate), flux.paths, flux.ess
        result.transition_time, result.cut_off = flux.duration * molecule.look_time, flux.cut_off
        result.details["log_weights"] = [math.log(path.weight) for path in self.recent]
        return result

    def sample(self, work: Work, count: int) -> list[Path]:
        frequency = min(1.0, _SAMPLING_FREQUENCY * self.aim.frequency)
        aim, walkers = replace(self.aim, frequency=frequency, keeps_atoms=True), self.walkers
        paths, empty = list[Path](), 0
        while len(paths) < count:
            _, walkers, shots = _shoot(work, aim, walkers, tuning.SHOT_STRIDES[0])
            paths, empty = paths + shots.paths, 0 if shots.paths else empty + 1
            if empty > tuning.LEARNING_UPDATES[1]:
                raise too_few_paths()
        paths = [paths[index] for index in work.random.permutation(len(paths))[:count]]
        mean = float(np.mean([path.weight for path in paths]))
        return [replace(path, weight=path.weight / mean) for path in paths]

    def committor(self, molecule: Molecule, variables: Array) -> Array:
        if self.shots is None:
            return super().committor(molecule, variables)
        learnt = _committor(molecule, self.survey, self.shots, len(molecule.variables))
        return np.where(
            self.aim.basin.as_asked(molecule, variables), 0.0, np.exp(learnt(variables))
        )

    def field(self, molecule: Molecule, variables: Array, t: float) -> tuple[Array, Array]:
        """The mean force of the springs, and the log of the committor."""
        slopes = self.aim.umbrellas.gradient(variables[:, : molecule.feature_count])
        with np.errstate(divide="ignore"):
            return np.asarray(molecule.kT) * slopes, np.log(self.committor(molecule, variables))

    def chosen_basin(self) -> Basin:
        return self.aim.basin
