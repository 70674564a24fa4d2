"""Beginning a learner: afresh, or with the force of the run that `start_from` names."""

from __future__ import annotations

from collections.abc import Callable

from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.runs.folder import Folder
from rl_rare.runs.origin import recover
from rl_rare.runs.record import Record
from rl_rare.training.learner import Learner


def begin(learner: Learner, say: Callable[[str], None]) -> None:
    if (folder := learner.settings.start_from) is None:
        learner.prepare(say)
        return
    try:
        record = Record.load(Folder(folder))
        if record.learner is None:
            raise InputError("That run stopped before it had a force.")
        other = recover(record.origin, None)
    except InputError as error:
        raise InputError(f"start_from: {error}") from None
    assert isinstance(other, System)
    if difference := _difference(learner, other, record.chosen.get("approximator")):
        raise InputError(f"start_from: the force in {folder} cannot serve, since {difference}.")
    try:
        learner.warm_start(record.learner, other.s)
    except (KeyError, RuntimeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"start_from: the force in {folder} has another shape. Give this run the agent, basis "
            f"and training keys of that one. ({error})"
        ) from None


def _difference(learner: Learner, other: System, approximator: str | None) -> str | None:
    system, own = learner.task.system, learner.settings.approximator
    if system is None or not (system.has_equations and other.has_equations):
        return "only the forces of formulas and particles can be carried over"
    if approximator != own:
        return f"its approximator is {approximator} and this run's is {own}"
    if own == "pairs" and system.particles and other.particles:
        kinds = [
            (set(each.types), each.dimensions, each.headings is None, whole.mass is None)
            for each, whole in ((system.particles, system), (other.particles, other))
        ]
        return "its particles differ in types, dimensions, headings or inertia" * (
            kinds[0] != kinds[1]
        )
    if type(system.problem) is not type(other.problem):
        return "it answers another question"
    same = (system.state_names, system.state_cells) == (other.state_names, other.state_cells)
    return None if same else "its variables or their periods differ"
