"""What a run was trained on, as plain values, and the way back from them to a system."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from rl_rare.envs.definition.files import Copy, replace_files
from rl_rare.envs.definition.keys import restored_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import builtin_system
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

Source = System | str | Callable[..., Any]  # a system, a Gymnasium id, or a maker of envs
Origin = dict[str, Any]
SYSTEM_FILE = "system.yaml"


def describe(source: Source, task: Task) -> Origin:
    """`env` has the command's keys, `definition` a file's, and `marks` tell systems apart.

    `files` has the contents of those that the definition names, so that a checkpoint stands alone.
    """
    env: dict[str, Any] = {"name": "gym", "id": source if isinstance(source, str) else None}
    definition, files = None, dict[str, str]()

    def pack(_: str, copy: Copy) -> str:
        files[str(copy)] = base64.b64encode(zlib.compress(copy.data, 1)).decode()
        return str(copy)

    if isinstance(source, System):
        env = {"name": "custom", "file": None}
        if source.builtin or (source.recipe.builtin_name and source.definition is None):
            env = {"name": source.name}
            env |= {name: getattr(source, name) for name in ("dt", "horizon", "s", "kT")}
            if not source.builtin:
                env["parameters"] = dict(source.recipe.keys["parameters"])
        elif source.definition is not None:
            env["file"], definition = SYSTEM_FILE, replace_files(source.definition, pack)
    origin = {"name": task.name, "env": env, "definition": definition, "marks": _marks(task)}
    return origin | {"files": files} if files else origin


def stored_file(origin: Origin, name: str) -> Copy:
    """A table or a file of starts, as it was when the run began."""
    return Copy.of(name, zlib.decompress(base64.b64decode(origin["files"][name])), {})


def _marks(task: Task) -> dict[str, list[float]]:
    """Numbers that change when the system does. Python functions can only be told by a sample."""
    marks: dict[str, Any] = {"number of variables": task.state_size, "dt": task.dt}
    marks |= {"horizon": task.steps, "s": task.s, "noise": task.noise_scale}
    if system := task.system:
        marks |= {"start": system.start, "kT": system.kT}
    if system and system.has_equations:  # otherwise its definition and files tell the rest
        marks |= {"mass": system.mass}
        if system.starts is not None:
            marks["file of starts"] = [system.starts.mean(0), system.starts.std(0)]
        state = np.array([system.start])
        noise = np.linspace(0.5, 1.5, task.force_size)[None]
        with np.errstate(all="ignore"):
            state, _, observable = system.step(state, 0 * noise, noise, (system.steps or 1) - 1)
            marks |= {
                "noise matrix" if name == "noise" else name: system.field(name, state, 0.0)
                for name in system.model.of_dynamics
            }
            marks |= {"observable": observable}
    return {name: [] if v is None else np.ravel(v).tolist() for name, v in marks.items()}


def recover(origin: Origin, given: Source | None) -> Source:
    """The run's system. Code is never named by a run folder: its user must supply it again."""
    env = dict(origin["env"])
    name = env.pop("name")
    if given is not None:
        return given
    if origin["definition"] is not None:
        keys = replace_files(origin["definition"], lambda _, name: stored_file(origin, name))
        return restored_system(keys)
    if name == "custom":
        raise InputError(
            "This run's system has Python functions, which a run folder does not store. "
            "Open it from Python and pass the system again, as in load(folder, system)."
        )
    if name == "gym":
        example = f"Add env.id={env['id']} if you trust it, or pass" if env["id"] else "Pass"
        raise InputError(
            "This run used an outside Gymnasium env, and opening a run never imports code. "
            f"{example} the env again from Python, as in load(folder, env)."
        )
    return builtin_system(name, **{key: value for key, value in env.items() if value is not None})


def require_same(origin: Origin, source: Source, task: Task) -> None:
    """Refuse to carry a run on with another system than it had."""
    now = describe(source, task)
    changed = [
        name for name, old in origin["marks"].items() if _differ(old, now["marks"].get(name))
    ]
    formulas = [(each["definition"] or {}) | {"name": None} for each in (origin, now)]
    if origin["definition"] and now["definition"] and formulas[0] != formulas[1]:
        changed.append("definition")
    if origin["definition"] and now["definition"] and _contents(origin) != _contents(now):
        changed.append("table, molecule or file of starts")
    if origin.get("files") and formulas[0] == formulas[1] and _contents(origin) == _contents(now):
        return  # the files are the same, though an older release may have misread them
    if changed:
        raise InputError(
            f"This is not the system that the run was trained on: its {changed[0]} differs. "
            "Give the same one, or start a new run."
        )


def _contents(origin: Origin) -> list[bytes]:
    return [stored_file(origin, name).data for name in origin.get("files", ())]


def _differ(old: list[float], new: list[float] | None) -> bool:
    if new is None or len(old) != len(new):
        return True
    rounding = 1e-9 * np.abs(np.nan_to_num(old)).max(initial=0)
    return not np.allclose(old, new, rtol=0, atol=rounding, equal_nan=True)
