"""The rate of a rare event: the flux of transitions, over the weight of the start's side.

Biased walkers give both. Their states, with the bias undone, give that weight, and shots from near
the top of the barrier give the flux. Each walker is independent, and their scatter is the error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rl_rare.agents.rollouts.population import Path
from rl_rare.agents.rollouts.shooting import Aim, Shots
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import RunError
from rl_rare.envs.molecules.basin import NOWHERE, Basin
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.estimates.flux import Flux, Stretch
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.committor import Committor
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.hidden import Watch
from rl_rare.training.molecules.length import Goal, Length, Standing, updates_left
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.shooting import Findings, joined, misplaced, shoot, stretch_of
from rl_rare.training.molecules.stage import Random, Scalars, Stage, better_features, too_few_paths
from rl_rare.training.molecules.work import Work

_FIRST_FREQUENCY = 0.03  # of shots, before their cost is known
_SAMPLING_FREQUENCY = 4.0  # times the estimate's, since a sample needs no weight of the basin
_LEAST_EFFECTIVE = 50  # transitions, below which the heaviest may not have shown yet
_DRIFT = 4.0  # standard errors between the halves of a run, which chance alone hardly makes
# The fall in kT of the bias at a walker, at which the springs would tear it back. A copy of another
# takes its place. That must be rare, since it makes the place that it left look lighter than it is.
_TORN = 5.0
_STARTS_SHARE = 0.2  # of the steps, at most, that go into preparing paths from the start


@stored("LearningCommittor")
@dataclass
class LearningCommittor(Stage):
    """Shots show where the barriers are. The bias then ends at the last, and shots aim at all."""

    name = "learning"

    survey: Survey
    flooding: Flooding
    walkers: Array
    recent: list[Path]
    known: Findings
    frequency: float = _FIRST_FREQUENCY

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule, flooding = work.molecule, self.flooding
        aim = self.aim(molecule, tuning.LEAST_AIMS[0])
        variables, self.walkers, shots = shoot(work, aim, self.walkers, tuning.SHOT_STRIDES[0])
        self.recent, scalars = shots.paths or self.recent, _scalars(shots)
        self.known.weigh(molecule, stretch_of(molecule, aim, variables, shots), shots.paths)
        self.known.add(molecule, variables, shots)
        self.known = known = self.known.revised(molecule, self.survey, shots.stuck) or self.known
        committor = known.committor(molecule, self.survey)
        (least, most), heavy = tuning.LEARNING_UPDATES, self._heavy_wells(molecule, committor)
        trading = known.trades_between(heavy)
        mixed = trading and known.mixed >= tuning.MIXED
        is_stalled = least < known.updates and not mixed
        if is_stalled and not trading:  # so the wells' weights may be far off
            flooding.forget()
        flooding.learn(molecule, variables, work.random)
        if is_stalled:  # the first way over a barrier was a lucky one
            flooding.level += tuning.LEVEL_STEP
        # Stiff springs slow the walkers, so those that have nearly mixed get more time first.
        is_near = trading and known.mixed > tuning.MIXED / 2 and known.updates < 2 * least
        if is_stalled and not is_near:
            flooding.narrow(work.random)
        if committor:
            flooding.focus(molecule, aim.umbrellas, committor, known.crossings(molecule, aim))
        here = variables[-1, :, : molecule.feature_count]
        torn = aim.umbrellas.bias(here) - flooding.umbrellas.bias(here) > _TORN
        if not torn.all():
            self.walkers[torn] = self.walkers[work.random.choice(np.flatnonzero(~torn), torn.sum())]
        over = known.updates >= (most if not mixed else least if known.has_routes else 2 * least)
        aim = self.affordable_aim(molecule, tuning.LEAST_AIMS[over], variables)
        scalars["learning/level"] = flooding.level
        if not over:
            return self, scalars
        return Shooting(self, aim, on_trial=True, heavy=heavy), scalars

    def aim(self, molecule: Molecule, least: float) -> Aim:
        committors = self.known.committors(molecule, self.survey, len(molecule.variables))
        wells, umbrellas = self.known.wells, self.flooding.umbrellas
        return Aim(wells, umbrellas, committors, self.known.groups(molecule), self.frequency, least)

    def affordable_aim(self, molecule: Molecule, least: float, variables: Array) -> Aim:
        """With the frequency at which shots from such states take their share of the steps."""
        aim = self.aim(molecule, least)
        if not self.known.shots:
            return aim
        share = float(aim.chances(np.concatenate(list(variables))).mean()) / aim.frequency
        cost = share * self.known.steps / self.known.shots
        allowed = molecule.stride * molecule.interval * tuning.SHOT_SHARE / (1 - tuning.SHOT_SHARE)
        self.frequency = min(tuning.MOST_FREQUENT, allowed / cost)
        return replace(aim, frequency=self.frequency)

    def _heavy_wells(self, molecule: Molecule, committor: Committor | None) -> list[int]:
        """Those whose weight would show in the mean time."""
        size = molecule.feature_count
        floors = np.array([core.centres[0, :size] for core in self.known.wells.cores])
        weights = self.flooding.weight_at(floors) * (1 - committor.of_wells if committor else 1)
        return np.flatnonzero(weights > tuning.MOLECULE_STDERR).tolist()

    def chosen_basin(self) -> Basin | None:
        return self.survey.basin


@stored("Shooting")
@dataclass
class Shooting(Stage):
    """The bias is fixed, unless paths that are cut off send the run back to learn.

    In the first update the walkers settle, and it is dropped. The first third of the rest shows how
    many are needed. It counts too, which biases the rate by under a tenth of its error bar.
    """

    name, method = "estimating", "shooting"

    learnt: LearningCommittor
    aim: Aim
    stretches: list[Stretch] = field(default_factory=list)
    recent: list[Path] = field(default_factory=list)
    stuck: list[Array] = field(default_factory=list)  # the latest path that was cut off, if any
    updates: int = 0
    on_trial: bool = False
    length: Length | None = None
    watch: Watch | None = None
    heavy: list[int] = field(default_factory=list)  # wells, by the weights that learning found

    @cached_property
    def flux(self) -> Flux:
        return Flux(self.stretches, self.learnt.known.exchanges(self.aim.groups), self.heavy)

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule, learnt = work.molecule, self.learnt
        variables, learnt.walkers, shots = shoot(
            work, self.aim, learnt.walkers, tuning.SHOT_STRIDES[1]
        )
        learnt.known.add(molecule, variables, shots)
        earlier = [] if self.on_trial and self.updates == 1 else self.stretches
        starts, strays = self._starts(work, len(earlier))
        recent, stuck = (shots.paths + self.recent)[: tuning.KEPT_PATHS], shots.stuck + strays
        stretch = stretch_of(molecule, self.aim, variables, shots, starts)
        masses = stretch.masses + misplaced(molecule, self.aim, shots, len(learnt.walkers))
        # Each stray stands for its share of all transitions.
        lost = stretch.lost + len(strays) / len(learnt.walkers) * stretch.fluxes[:, -1].sum()
        stretches = [*earlier, replace(stretch, masses=masses, lost=lost)]
        after = replace(self, stretches=stretches, recent=recent, stuck=stuck[-1:] or self.stuck)
        watch = Watch.of(molecule, self.aim, shots, learnt.walkers)
        after.updates, after.watch = self.updates + 1, watch.after(self.watch if earlier else None)
        if (
            after.updates.bit_count() == 1
        ):  # any aim gives the same mean, and more shots a better aim
            after.aim = learnt.affordable_aim(molecule, self.aim.least, variables)
        matters = stuck and after.flux.cut_off > tuning.MOST_CUT_OFF
        if matters and (known := learnt.known.revised(molecule, learnt.survey, stuck)):
            return replace(learnt, known=known), _scalars(shots)
        goal, least = Goal.of(settings), max(tuning.LEAST_COUNTED, 3 * len(stretches))
        is_early = self.length is not None and least < self.length.updates(goal)
        if is_early or (self.on_trial and self.updates >= tuning.TRIAL_UPDATES):
            after.length, after.on_trial = Length.after(after._standing, least), False
        if after.length:
            after.length = after.length.reviewed(goal, after._standing)
        if after.on_trial:
            return after, _scalars(shots)
        flux = after.flux
        running = {"estimate/log_rate": flux.log_rate, "estimate/stderr": flux.stderr}
        return after, _scalars(shots) | running

    def _starts(self, work: Work, counted: int) -> tuple[Array, list[Array]]:
        """Where and when paths from the start end, and the variables along any that do not.

        Where starts are dear to prepare, only some of the updates have them.
        """
        molecule, walkers = work.molecule, self.learnt.walkers
        steps = tuning.SHOT_STRIDES[1] * molecule.stride * molecule.interval
        cost = (molecule.relax + molecule.equilibrate) / molecule.dt / steps
        if counted % max(1, math.ceil(cost / _STARTS_SHARE)):
            return np.zeros((0, 2)), []
        snapshots, size = work.starts(len(walkers)), len(work.groups(walkers)[0])
        calls = [(self.aim, snapshots[k : k + size]) for k in range(0, len(walkers), size)]
        halves = [half for part in work.map("set_out", calls) for half in part]
        ended = [(h.end, len(h.variables) - 1) for h in halves if h.end != NOWHERE] or [(0, 0)]
        strays = [np.array(half.variables) for half in halves if half.end == NOWHERE]
        return np.array(ended) * [1, molecule.reading_time], strays

    @property
    def _standing(self) -> Standing:
        flux = self.flux
        sound = min(len(self.stretches) / tuning.LEAST_COUNTED, flux.mixed / tuning.MIXED)
        sound = sound and not flux.left_out and min(sound, flux.effective / _LEAST_EFFECTIVE)
        return Standing(len(self.stretches), flux.paths, flux.stderr, sound)

    def updates_left(self, goal: Goal) -> int:
        if self.on_trial or not self.stretches:
            return super().updates_left(goal)
        return updates_left(goal, self._standing, self.length)

    def result(self, molecule: Molecule) -> Result:
        if not self.stretches:
            return super().result(molecule)
        result = self._rate(molecule)
        result.notes += self.learnt.survey.notes
        if self.watch:
            fluxes = np.array([stretch.fluxes[:, -1].sum(1) for stretch in self.stretches])
            self.watch.add_to(result, molecule, fluxes)
        return result

    def _rate(self, molecule: Molecule) -> Result:
        flux, warnings = self.flux, self._warnings(molecule)
        if not flux.is_known:
            return Result(warnings=warnings)
        moving, waiting = flux.durations(self._at_home(molecule))
        mfpt = math.exp(-flux.log_rate)
        result = Result(log_rate=flux.log_rate, log_rate_stderr=flux.stderr, warnings=warnings)
        # About the time of one transition can be miscounted, and so can the time to cool or warm.
        result.add_systematic("log_rate", math.hypot(moving, 1 / molecule.collision_rate) / mfpt)
        result.mfpt, result.transition_time, result.cut_off = mfpt, moving + waiting, flux.cut_off
        result.paths, result.ess = flux.paths, min(1.0, flux.effective / flux.paths)
        if len(self.aim.wells) == 1:
            result.details["log_weights"] = [math.log(path.weight) for path in self.recent]
        else:
            result.details["wells"] = [
                {"centre": well.centres[0].tolist(), "log_lifetime": float(np.log(lifetime))}
                for well, lifetime, seen in zip(
                    self.aim.wells.cores, flux.chain.lifetimes, flux.fluxes.any(1), strict=False
                )
                if seen
            ]
        return result

    def _warnings(self, molecule: Molecule) -> list[str]:
        flux, cure = self.flux, better_features(molecule)
        warnings = [*self.learnt.survey.warnings]
        if self.stuck and flux.cut_off > tuning.MOST_CUT_OFF:
            patience = self.aim.wells.longest * molecule.reading_time
            warnings.append(
                f"Paths were cut off after {patience:.3g} ps near "
                f"{molecule.describe(self.stuck[0][-1])}, and were not counted. They are held in a "
                "well that the features do not show, or in one of too many, so the rate may be far "
                "off. Add the feature that is slow there, or ask for a nearer reach."
            )
        if not flux.is_known:
            return [*warnings, f"No shots led from the start to reach, so there is no rate. {cure}"]
        for well in flux.left_out:
            where = molecule.describe(self.aim.wells.cores[well].centres[0])
            warnings.append(
                f"Too few walkers passed in and out of the well at {where}, so the wait in it may "
                f"be left out, and the rate far too high. {cure}"
            )
        if flux.mixed < tuning.MIXED or len(self.stretches) < tuning.LEAST_COUNTED:
            warnings.append(
                f"The walkers have not mixed enough: {flux.mixed:.0%} of them went between the "
                f"basin and the barrier in both halves of the run. The rate may be far off. {cure}"
            )
        if flux.effective < _LEAST_EFFECTIVE:
            warnings.append(
                f"The rate rests on few of the {flux.paths} transitions (in effect "
                f"{flux.effective:.0f}), so it may be too low and its error bar too small. {cure}"
            )
        if flux.drift > _DRIFT:
            warnings.append(
                "The rate changed between the first and the second half of the estimate, so a slow "
                f"motion had not settled. {cure}"
            )
        return warnings

    def _at_home(self, molecule: Molecule) -> Mask:
        return self.aim.wells.in_basin(molecule)

    def _whole(self, molecule: Molecule, legs: list[Path], random: Random) -> list[Path]:
        if not (self.stretches and self.flux.is_known):
            raise RunError("This run has no rate, and so no transitions. See its warnings.")
        return joined(legs, self.flux, self._at_home(molecule), random)

    def arrivals(self, molecule: Molecule) -> list[Path]:
        return self._whole(molecule, self.recent, np.random.default_rng(0))

    def sample(self, work: Work, count: int) -> list[Path]:
        frequency = min(1.0, _SAMPLING_FREQUENCY * self.aim.frequency)
        aim, walkers = replace(self.aim, frequency=frequency, keeps_atoms=True), self.learnt.walkers
        legs, empty = list[Path](), 0
        while len(paths := self._whole(work.molecule, legs, work.random)) < count:
            _, walkers, shots = shoot(work, aim, walkers, tuning.SHOT_STRIDES[0])
            legs, empty = legs + shots.paths, 0 if shots.paths else empty + 1
            if empty > tuning.LEARNING_UPDATES[1]:
                raise too_few_paths()
        paths = [paths[index] for index in work.random.permutation(len(paths))[:count]]
        mean = float(np.mean([path.weight for path in paths]))
        return [replace(path, weight=path.weight / mean) for path in paths]

    def committor(self, molecule: Molecule, variables: Array) -> Array:
        learnt = self.learnt
        shares = learnt.known.committors(molecule, learnt.survey, len(molecule.variables))
        if shares is None or not self.stretches:
            return super().committor(molecule, variables)
        values = shares(variables) @ self.flux.committors(self._at_home(molecule))
        return np.where(self.chosen_basin().as_asked(molecule, variables), 0.0, values)

    def force(self, molecule: Molecule, variables: Array, t: float) -> Array:
        """The mean force of the springs."""
        slopes = self.aim.umbrellas.gradient(variables[:, : molecule.feature_count])
        return np.asarray(molecule.kT) * slopes

    def chosen_basin(self) -> Basin:
        return self.aim.wells.cores[0]


def _scalars(shots: Shots) -> Scalars:
    return {"paths/hit_fraction": len(shots.paths) / max(1, shots.count)}
