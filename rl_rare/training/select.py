"""From a system and settings to the learner and the rollout that suit them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import nn

from rl_rare.agents.approximators.stencil import MAX_AXES
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.rollout import Rollout
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.agents.workers import Workers
from rl_rare.envs.errors import InputError
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import unpacked
from rl_rare.envs.system import System
from rl_rare.settings import Settings
from rl_rare.training import grids, reduction, tuning
from rl_rare.training.force_learner import ForceLearner
from rl_rare.training.learner import Learner
from rl_rare.training.own_agent import OwnAgent, agent_of_run
from rl_rare.training.presets import is_for_network, is_for_pairs, resolve
from rl_rare.training.questions.horizon import HorizonQuestion
from rl_rare.training.questions.long_time import LongTimeQuestion
from rl_rare.training.questions.many_body import ManyBodyQuestion
from rl_rare.training.questions.passage import PassageQuestion
from rl_rare.training.questions.question import Question
from rl_rare.training.setup import Setup, compiles

_QUESTIONS: dict[str, type[Question]] = {
    "finite": HorizonQuestion,
    "long": LongTimeQuestion,
    "passage": PassageQuestion,
}


def make_learner(
    source: System | Any,
    settings: Settings,
    workers: Workers,
    force: nn.Module | None = None,
    value: nn.Module | None = None,
    stored: dict[str, Any] | None = None,
    agent: OwnAgent = None,
) -> Learner:
    """`source` is a System, or a Gymnasium id or env factory; the modules are the user's own.

    A learner that is to load a `stored` state takes its directions from there. It needs its
    own `agent` again only to train.
    """
    if isinstance(source, Molecule):
        if (force, value) != (None, None):
            raise InputError("A molecule does not take your own modules. Leave them out.")
        # It needs parts of SciPy that would add a second to the start of every other run.
        from rl_rare.training.molecules.learner import MoleculeLearner

        return MoleculeLearner(source, settings, workers)
    for name in filter(lambda name: getattr(settings, name), ("platform", "precision", "gpus")):
        raise InputError(f"{name} is OpenMM's, and only for a molecule. Leave it out.")
    ours = isinstance(source, System) and (force, value) == (None, None)
    if ours and not is_for_pairs(settings, source):
        source = _with_directions(source, settings, workers, stored)
    stepped = SteppedRollout.of(source)
    if not stepped.task.thread_safe:
        workers = Workers(1, distributed=workers.ranks > 1)
    settings = resolve(settings, stepped.task, own_modules=(force, value) != (None, None))
    agent = agent_of_run(settings.agent, agent, stored)
    setup = Setup(_choose_rollout(stepped, settings, force), settings, workers, force, value, agent)
    if settings.approximator == "pairs":
        return ForceLearner(setup, ManyBodyQuestion)
    if settings.approximator != "mlp":
        grids.check_basis(setup.task, settings)
    return ForceLearner(setup, _QUESTIONS[setup.task.problem.kind])


def _with_directions(
    system: System, settings: Settings, workers: Workers, stored: dict[str, Any] | None
) -> System:
    if stored is not None:
        directions = unpacked(stored.get("directions"))
    elif _seeks_directions(system, settings):
        # Ranks may round differently, and must all use the same.
        found = reduction.find_directions(system, may_group=not is_for_network(settings))
        directions = workers.gather(found)[0]
    else:
        directions = None
    return system if directions is system.directions else replace(system, directions=directions)


def _seeks_directions(system: System, settings: Settings) -> bool:
    """A user who describes a grid gets it on the variables themselves, if it can hold them."""
    size, kind = len(system.start), system.problem.kind
    if settings.basis.directions is False or kind == "long" or system.features:
        return False
    if system.feature_names and system.particles:  # which no few straight lines describe
        return False
    most = tuning.GRID_LIMIT if settings.approximator in ("auto", "mlp") else MAX_AXES
    if size > most and not system.feature_names:
        return True
    # A wait has no basin while an idle direction drifts, as the centre of a free dimer does, and
    # it is long enough for whatever features hide to matter.
    has_rates = settings.approximator == "auto" and is_for_network(settings)  # here for a grid
    is_described = settings.basis.box or settings.basis.knots or has_rates
    is_described = is_described or settings.approximator == "fourier"
    return (size > 1 or bool(system.feature_names)) and kind == "passage" and not is_described


def _choose_rollout(
    stepped: SteppedRollout, settings: Settings, force: nn.Module | None
) -> Rollout:
    system = stepped.task.system
    if system and system.features and settings.approximator != "mlp":
        raise InputError("A system's features are for the mlp. Leave approximator at auto.")
    ours = force is None and settings.device == "cpu"
    if ours and system and not system.model.functions and not system.features:
        usual = "compiled" if compiles(system) else "stepped"
        chosen = usual if settings.rollout == "auto" else settings.rollout
        return CompiledRollout(system) if chosen == "compiled" else stepped
    if settings.rollout == "compiled":
        raise InputError(
            "rollout=compiled needs a system given by formulas, and one of our approximators on "
            "the CPU. Use rollout=auto."
        )
    return stepped
