"""Training from Python. The commands are thin layers over these functions."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from torch.nn import Module

from rl_rare.agents.workers import Workers
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.models import NAMES
from rl_rare.envs.system import System
from rl_rare.envs.text import quoted
from rl_rare.jobs.job import Job
from rl_rare.jobs.resources import make_workers, one_torch_thread
from rl_rare.jobs.run import Run
from rl_rare.jobs.workspace import Workspace, open_workspace
from rl_rare.runs.folder import Folder
from rl_rare.runs.origin import Source, describe, recover, require_same
from rl_rare.runs.record import Record, amend
from rl_rare.runs.summary import plain, summary
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.learner import Learner
from rl_rare.training.own_agent import OwnAgent, refuse_without_code, take_agent, take_agent_again
from rl_rare.training.rules import BUILT_IN
from rl_rare.training.select import make_learner

Modules = dict[str, Module]  # the user's own "force" and "value"


def learn(
    system: Source,
    *,
    out: str | os.PathLike[str] | None = None,
    force: Module | None = None,
    value: Module | None = None,
    quiet: bool = False,
    **settings: Any,
) -> Run:
    """Train a force for a system, then estimate from fresh paths.

    system        a System, a Gymnasium id, or a function that makes a Gymnasium env
    out           a new folder to keep the run in; with None, nothing is written
    force, value  your own torch modules, of which copies are trained
    quiet         print neither progress nor the summary
    settings      the keys of `python -m rl_rare.train`, with groups as dicts:
                  agent="ac", seed=1, updates=2000, training={"paths": 120}
                  `agent` may also be your own subclass of Agent, or its "module:Class"

    Raises InputError for what is refused, and RunError for a run that fails.
    """
    choose = None if out is None else lambda _: Folder(out)
    return start(system, settings, choose, _modules(force, value), quiet)


def start(
    source: Source,
    given: dict[str, Any],
    choose_folder: Callable[[str], Folder] | None,
    modules: Modules,
    quiet: bool,
) -> Run:
    """`learn`, with a folder that is chosen from the system's name once the input has passed."""
    given, agent = take_agent(given)
    settings = build(Settings, given)
    with open_workspace(settings.threads, quiet) as workspace:
        learner = _make_learner(source, settings, workspace.workers, modules, agent=agent)
        record = Record(describe(source, learner.task), plain(asdict(settings)), list(modules))
        if choose_folder is not None:
            workspace.create(lambda: choose_folder(learner.task.name))
        try:
            return _finish(learner, record, workspace, source, modules)
        except (InputError, DivergenceError):  # in the pilot, neither leaves anything to resume
            if workspace.folder and record.learner is None and workspace.workers.rank == 0:
                workspace.folder.discard()
            raise


def resume(
    folder: str | os.PathLike[str],
    system: Source | None = None,
    *,
    force: Module | None = None,
    value: Module | None = None,
    quiet: bool = False,
    **settings: Any,
) -> Run:
    """Finish a run that was stopped, or extend one with `updates=N`.

    Of the settings, only updates, max_seconds, seed, threads, device and estimate may change. A
    system with Python functions, an outside env and your own modules must be passed again, and so
    must your own `agent` if there is training left.
    """
    modules, threads = _modules(force, value), build(Settings, take_agent(settings)[0]).threads
    with open_workspace(threads, quiet) as workspace:
        place = workspace.reopen(Folder(folder))
        record = workspace.on_first_rank(lambda: Record.load(place))
        settings, agent = take_agent_again(settings, record.settings["agent"])
        amended = plain(asdict(amend(record.settings, settings | {"threads": threads})))
        if amended != plain(asdict(amend(record.settings, {"threads": threads}))):
            record.result = None
        record.settings = amended
        learner = _restore(record, system, workspace.workers, modules, agent)
        if agent is None and amended["agent"] not in BUILT_IN and not learner.finished:
            refuse_without_code(amended["agent"])
        if amended["updates"] is not None and amended["updates"] < learner.updates:
            raise InputError(
                f"{place} has already had {learner.updates} updates. `updates` counts them all, "
                "so give a larger number to extend it."
            )
        return _finish(learner, record, workspace, system, modules)


def load(
    folder: str | os.PathLike[str],
    system: Source | None = None,
    *,
    force: Module | None = None,
    value: Module | None = None,
    threads: int | None = None,
    device: str = "cpu",
) -> Run:
    """Open a run as it was last saved, finished or not. Nothing is trained or written.

    A system with Python functions, an outside env and your own modules must be passed again.
    """
    place = Folder(folder)
    record = Record.load(place)
    if record.learner is None:
        raise InputError(f"{place} stopped before it had a force. Finish it with resume={place}.")
    settings = amend(record.settings, {"threads": threads, "device": device, "platform": None})
    record.settings = plain(asdict(settings))
    with one_torch_thread():
        learner = _restore(record, system, make_workers(settings.threads), _modules(force, value))
    return Run(learner, record, place.path)


def _modules(force: Module | None, value: Module | None) -> Modules:
    modules = {name: m for name, m in (("force", force), ("value", value)) if m is not None}
    for name, module in modules.items():
        if not isinstance(module, Module):
            raise InputError(f"{name} must be a torch.nn.Module, not {quoted(module)}.")
    return modules


def _make_learner(
    source: Source,
    settings: Settings,
    workers: Workers,
    modules: Modules,
    stored: dict[str, Any] | None = None,
    agent: OwnAgent = None,
) -> Learner:
    if isinstance(source, str) and (source in NAMES or source.lower().endswith((".yaml", ".yml"))):
        maker = "builtin_system" if source in NAMES else "load_system"
        raise InputError(f"Text is taken as a Gymnasium id. Pass {maker}({source!r}).")
    if not (isinstance(source, System | str) or callable(source)):
        raise InputError(
            f"Cannot train on {quoted(source)}. Pass a System (from define_system, load_system or "
            "builtin_system), a Gymnasium id, or a function that makes an env."
        )
    return make_learner(source, settings, workers, stored=stored, agent=agent, **modules)


def _restore(
    record: Record, given: Source | None, workers: Workers, modules: Modules, agent: OwnAgent = None
) -> Learner:
    source = recover(record.origin, given)
    for name in sorted(set(record.modules) ^ set(modules)):
        if name in modules:
            raise InputError(f"This run did not use your own {name} module. Leave out {name}=.")
        raise InputError(
            f"This run used your own {name} module, whose code a run folder does not store. "
            f"Open it from Python and pass one of the same shape, as in load(folder, {name}=...)."
        )
    learner = _make_learner(
        source, build(Settings, record.settings), workers, modules, record.learner, agent
    )
    require_same(record.origin, source, learner.task)
    if record.learner is not None:
        try:
            learner.load_state_dict(record.learner)
        except RuntimeError as error:
            if not modules:
                raise
            raise InputError(
                f"The modules are not of the shape that was trained. {error}"
            ) from None
    return learner


def _finish(
    learner: Learner,
    record: Record,
    workspace: Workspace,
    source: Source | None,
    modules: Modules,
) -> Run:
    workers, folder = workspace.workers, workspace.folder
    where = f", kept in {folder}" if folder else ""
    workspace.say(f"{learner.task.name} with {learner.method}{where}")
    for warning in learner.task.system.warnings if learner.task.system else ():
        workspace.say(f"Warning: {warning}")
    Job(learner, record, workspace).finish()
    if workers.ranks > 1:  # a Run is used by one rank without the others
        learner = _restore(record, source, Workers(workers.threads), modules)
    run = Run(learner, record, folder.path if folder else None)
    assert run.result is not None
    workspace.say(summary(run.result))
    if folder and workers.rank == 0:
        _write_report(run)
        workspace.say(f"Saved in {folder}")
    return run


def _write_report(run: Run) -> None:
    try:
        from rl_rare.reports.run import write_run_report

        write_run_report(run)
    except Exception as error:  # the result is saved, and a picture is never worth a run
        print(
            f"The run is saved, but its report could not be written: {error}\n"
            f"To try again: python -m rl_rare.report run={run.folder}",
            file=sys.stderr,
        )
