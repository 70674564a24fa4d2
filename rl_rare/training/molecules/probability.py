"""A probability for a molecule: learn the value, and branch on it in independent populations."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rl_rare.agents.approximators.kernels import Kernels, KernelValue
from rl_rare.agents.rollouts.population import WINDOW, Outcome, Path, PopulationSettings
from rl_rare.agents.rules.value_iteration import value_from
from rl_rare.agents.windows import Windows
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.estimates.diagnostics import cut_off_warnings, has_heavy_tail
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.length import Goal, Length, Standing, updates_left
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.stage import Scalars, Stage, too_few_paths
from rl_rare.training.molecules.work import Work

_TRIAL_POPULATIONS = 16  # with the force, and as many without
_CLEARLY = 2.0  # the factor by which the force must seem faster, since the trial is noisy
_EVEN = 0.4  # the ESS of the populations under the force, below which it is given up at once
_LEAST_EFFECTIVE = 30  # populations, below which a heavy tail may not have shown yet
_PATHS_OF_ONE = 4  # that are kept from a population; more would share most of their way


def _weights(terms: list[float]) -> Weights:
    weights = Weights()
    with np.errstate(divide="ignore"):
        weights.add(np.log(terms))
    return weights


def _draw(work: Work, plan: PopulationSettings, count: int) -> list[Outcome]:
    """Starts are dear where they must equilibrate, and branching soon sets copies apart."""
    starts = math.ceil(plan.size / (16 if work.molecule.equilibrate or work.molecule.relax else 2))
    return work.map("branch", [(plan, starts)] * count)


@stored("LearningValue")
@dataclass
class LearningValue(Stage):
    name = "learning"

    survey: Survey
    flooding: Flooding
    walkers: Array
    recent: list[Path]
    windows: list[Windows] = field(default_factory=list)

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule, flooding = work.molecule, self.flooding
        rest = tuning.SHOT_STRIDES[0], tuning.WINDOW_CHANCE
        outputs = work.map(
            "survey", [(flooding.umbrellas, g, *rest) for g in work.groups(self.walkers)]
        )
        self.walkers = np.concatenate([biased.last for biased, _ in outputs])
        self.windows.append(Windows.joined([windows for _, windows in outputs]))
        flooding.learn(
            molecule, np.concatenate([t.variables for t, _ in outputs], axis=1), work.random
        )
        scalars: Scalars = {"learning/umbrellas": len(flooding.masses)}
        if len(self.windows) < tuning.WINDOW_UPDATES:
            return self, scalars
        plan = self._plan(molecule, settings)
        return Comparing(plan) if plan.value else Branching(plan, on_trial=True), scalars

    def _plan(self, molecule: Molecule, settings: Settings) -> PopulationSettings:
        """The rarer the event, the more walkers it takes for a population to get there."""
        windows, size = Windows.joined(self.windows), molecule.feature_count
        plan = PopulationSettings(self.survey.longest, keeps_paths=_PATHS_OF_ONE)
        if not len(windows.starts):
            return plan
        spacings, flooding = self.survey.scales[:size] * tuning.VALUE_SPACING, self.flooding
        kernels = Kernels.covering(windows.starts, spacings, molecule.periods, tuning.MOST_KERNELS)
        masses, start = flooding.weights @ kernels.design(flooding.points), molecule.start[:size]
        horizon = molecule.readings and molecule.readings / (WINDOW * molecule.stride)
        value = value_from(kernels, windows, masses, np.array(start), horizon)
        each, most = tuning.MOLECULE_POPULATION
        steps = Goal.of(settings).max_steps / (2 * tuning.LEAST_POPULATIONS)
        affordable = max(
            1, int(min(each * -math.log(value.miss), most, steps / (molecule.steps or 1)))
        )
        walkers = settings.estimate.population or affordable
        return replace(plan, value=value, size=walkers) if walkers > 1 else plan


@stored("Comparing")
@dataclass
class Comparing(Stage):
    """Populations with the learnt force and without. It is kept if it is clearly faster."""

    name = "comparing"

    plan: PopulationSettings
    terms: list[list[float]] = field(default_factory=lambda: [[], []])  # plain, and driven
    steps: list[int] = field(default_factory=lambda: [0, 0])
    recent: list[Path] = field(default_factory=list)

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        plans = self.plan, replace(self.plan, gain=tuning.FORCE_GAIN)
        turn = int(len(self.terms[1]) < _TRIAL_POPULATIONS)  # the force first, as it often fails
        outcomes = _draw(work, plans[turn], tuning.POPULATIONS_AT_ONCE)
        self.terms[turn] += [outcome.term for outcome in outcomes]
        self.steps[turn] += work.steps
        self.recent = [path for outcome in outcomes for path in outcome.paths]
        driven = _weights(self.terms[1])
        if not driven.ess > _EVEN:
            return Branching(self.plan, on_trial=True), {}
        if len(self.terms[0]) < _TRIAL_POPULATIONS:
            return self, {}
        plain = _weights(self.terms[0])
        cost = tuning.DRIVEN_SLOWNESS * self.steps[1] * driven.stderr**2
        gain = self.steps[0] * plain.stderr**2 / (cost + 1e-300) if plain.nonzero else math.inf
        # Weights with a heavy tail look even, and come out too low.
        agrees = driven.log_mean > plain.log_mean - 3 * math.hypot(plain.stderr, driven.stderr)
        plan = plans[gain > _CLEARLY and agrees]
        return Branching(plan, on_trial=True), {"learning/gain_of_force": gain}


@stored("Branching")
@dataclass
class Branching(Stage):
    """The first populations are a trial, which shows how many more are needed."""

    name, method = "estimating", "branching"

    plan: PopulationSettings
    terms: list[float] = field(default_factory=list)  # one for each population
    cut_off: float = 0.0
    recent: list[Path] = field(default_factory=list)
    on_trial: bool = False
    length: Length | None = None

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        outcomes, goal = _draw(work, self.plan, tuning.POPULATIONS_AT_ONCE), Goal.of(settings)
        self.on_trial &= not goal.paths  # which fixes the length already
        if self.on_trial and (trial := self._standing).updates >= tuning.TRIAL_UPDATES:
            least = math.ceil(tuning.LEAST_POPULATIONS / tuning.POPULATIONS_AT_ONCE)
            self.on_trial, self.length = False, Length.after(trial, least)
            self.terms, self.cut_off = [], 0.0
        self.terms += [outcome.term for outcome in outcomes]
        self.cut_off += sum(outcome.cut_off for outcome in outcomes)
        self.recent = (self.recent + [p for each in outcomes for p in each.paths])[
            : tuning.KEPT_PATHS
        ]
        self.length = self.length and self.length.reviewed(goal, self._standing)
        weights = _weights(self.terms)
        scalars = {"estimate/log_prob": weights.log_mean, "estimate/stderr": weights.stderr}
        return self, scalars | {"estimate/ess": weights.ess}

    @property
    def _standing(self) -> Standing:
        count, weights = len(self.terms), _weights(self.terms)
        sound = count * min(1 / tuning.LEAST_POPULATIONS, weights.ess / _LEAST_EFFECTIVE)
        updates = count // tuning.POPULATIONS_AT_ONCE
        return Standing(updates, count * self.plan.size, weights.stderr, sound)

    def updates_left(self, goal: Goal) -> int:
        if self.on_trial:
            return super().updates_left(goal)
        return updates_left(goal, self._standing, self.length)

    def result(self, molecule: Molecule) -> Result:
        if not self.terms:
            return super().result(molecule)
        weights, size = _weights(self.terms), self.plan.size
        result = Result(paths=size * weights.paths, population=size)
        result.details["force"] = bool(self.plan.gain)
        cure = (
            "Give features that tell which paths will get there, or more steps with "
            "estimate.paths. For a long horizon, ask for the rate."
        )
        if not weights.nonzero:
            result.warnings.append(f"No path hit, so there is no estimate. {cure}")
            return result
        result.log_prob, result.log_prob_stderr = min(0.0, weights.log_mean), weights.stderr
        result.ess, result.pareto_k = weights.ess, weights.pareto_k()
        result.cut_off = self.cut_off / (self.cut_off + sum(self.terms))
        result.add_systematic("log_prob", result.cut_off)  # which every seed loses alike
        result.details["log_weights"] = [math.log(term) for term in self.terms if term][:2000]
        effective = weights.ess * weights.paths
        if effective < _LEAST_EFFECTIVE or has_heavy_tail(weights) and weights.top_share > 0.5:
            result.warnings.append(
                f"The estimate rests on few of the {weights.paths} populations (in effect "
                f"{effective:.0f}), so it may be too low and its error bar too small. {cure}"
            )
        result.warnings += cut_off_warnings(result.cut_off, weights.stderr)
        return result

    def sample(self, work: Work, count: int) -> list[Path]:
        plan, paths, drawn, last = replace(self.plan, keeps_atoms=True), list[Path](), 0, 0
        while len(paths) < count:
            for outcome in _draw(work, plan, tuning.POPULATIONS_AT_ONCE):
                paths += [replace(path, origin=drawn) for path in outcome.paths]
                drawn, last = drawn + 1, drawn if outcome.paths else last
            if drawn - last > 10 * tuning.LEAST_POPULATIONS:
                raise too_few_paths()
        kept = [paths[index] for index in work.random.permutation(len(paths))[:count]]
        return [replace(path, weight=path.weight * len(paths) / drawn) for path in kept]

    def force(self, molecule: Molecule, variables: Array, t: float) -> Array:
        if self.plan.value is None:
            return super().force(molecule, variables, t)
        features = variables[:, : molecule.feature_count]
        slopes = self.plan.value.gradient(features, _windows_left(molecule, t))
        return self.plan.gain * np.asarray(molecule.kT) * slopes

    def value(self, molecule: Molecule, variables: Array, t: float) -> Array:
        if self.plan.value is None:
            return super().value(molecule, variables, t)
        return self.plan.value(variables[:, : molecule.feature_count], _windows_left(molecule, t))

    def committor(self, molecule: Molecule, variables: Array) -> Array:
        value: KernelValue | None = self.plan.value
        if value is None:
            return super().committor(molecule, variables)
        chances = np.exp(value(variables[:, : molecule.feature_count])) - value.miss
        return np.where(molecule.stops(variables), 0.0, chances.clip(0, 1))


def _windows_left(molecule: Molecule, t: float) -> float:
    return ((molecule.horizon or math.inf) - t) / (WINDOW * molecule.stride * molecule.reading_time)
