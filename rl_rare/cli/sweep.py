"""`-m`: one job for each combination of values, started by one of Hydra's launchers."""

from __future__ import annotations

import itertools
import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from signal import SIGINT
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf

from rl_rare.cli.command import Command, exit_status
from rl_rare.cli.keys import RunKeys
from rl_rare.cli.overrides import is_for_hydra, make_keys, read_options
from rl_rare.cores import default_threads, usable_cores
from rl_rare.envs.errors import InputError, RunError
from rl_rare.jobs.interrupts import Stopped
from rl_rare.runs.folder import CHECKPOINT, Folder

_MOST_JOBS = 10_000
_LOGS = ".hydra"


def run_sweep(command: Command[Any], words: list[str]) -> None:
    for_hydra = [word for word in words if is_for_hydra(word)]
    options = read_options(command.keys, [w for w in words if w not in for_hydra], sweep=True)
    places: dict[str, Any] = {
        name: options.pop(name)[0] for name in ("out", "resume") if name in options
    }
    keys, jobs = make_keys(command.keys, places), _checked_jobs(command, options)
    with initialize_config_module("rl_rare.configs", version_base=None):
        side_by_side = _check_launcher(for_hydra, len(jobs), keys.resume or keys.out)
        with _hold_folder(keys) as folder:
            statuses = _launch(_Task(command, jobs, folder, side_by_side), for_hydra)
    if failed := [str(number) for number, status in enumerate(statuses) if status]:
        raise RunError(
            f"{len(failed)} of {len(jobs)} jobs in {folder} failed, numbered {', '.join(failed)}. "
            f"Each has said why, above or in the launcher's logs under {_LOGS}."
        )
    print(f"All {len(jobs)} jobs have finished. Their table: python -m rl_rare.pool runs={folder}")


def _hold_folder(keys: RunKeys) -> AbstractContextManager[Folder]:
    if keys.resume is None:
        return (Folder(keys.out) if keys.out else Folder.unused("sweep")).create()
    if not (keys.resume / _LOGS).is_dir():
        raise InputError(f"With -m, resume= names the folder of a sweep; {keys.resume} is not one.")
    return Folder(keys.resume).locked()


def _checked_jobs(command: Command[Any], options: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """A mistake in any job is found here, before the first has waited in a queue."""
    count = math.prod(map(len, options.values()))
    if count > _MOST_JOBS:
        raise InputError(f"This sweep has {count} jobs; the limit is {_MOST_JOBS}. Split it.")
    jobs = [dict(zip(options, each, strict=True)) for each in itertools.product(*options.values())]
    checked = []
    for job in jobs:
        keys = make_keys(command.keys, job)
        if keys.env not in checked:
            keys.env.source()
            checked.append(keys.env)
    return jobs


def _check_launcher(for_hydra: list[str], jobs: int, folder: Path | None) -> int:
    """Returns how many jobs it runs at once on the same cores."""
    try:
        hydra = compose("sweep", for_hydra, return_hydra_config=True).hydra
    except MissingConfigException:
        raise InputError(
            "That launcher is not installed. hydra/launcher can be basic, or, once rl_rare is "
            "installed with its sweep extra, joblib, submitit_local or submitit_slurm."
        ) from None
    except HydraException as error:
        raise InputError(f"Hydra refuses the arguments: {str(error).splitlines()[0]}") from None
    launcher = hydra.runtime.choices["hydra/launcher"]
    if "submitit" in launcher and any(s in str(Path(folder or "").absolute()) for s in ("${", "%")):
        raise InputError(
            "submitit cannot use a folder whose path has ${ or %. Choose another out=."
        )
    if launcher == "joblib":
        return min(jobs, hydra.launcher.n_jobs if hydra.launcher.n_jobs > 0 else usable_cores())
    return jobs if launcher == "submitit_local" else 1


@dataclass
class _Task:
    """What a launcher calls for each job, perhaps in another process or on another machine."""

    command: Command[Any]
    jobs: list[dict[str, Any]]
    folder: Folder
    side_by_side: int

    def __call__(self, config: DictConfig) -> int:
        values = {"threads": default_threads(self.side_by_side)} | self.jobs[config.job]
        out = self.folder.path / str(config.job)
        # A job finds its checkpoint when the sweep is resumed, or when Slurm queues it again.
        values |= {"resume" if (out / CHECKPOINT).exists() else "out": out}
        status = exit_status(lambda: self.command.action(make_keys(self.command.keys, values)))
        if status > 128:
            raise Stopped(signal=status - 128)  # do not go on to the next job
        return status


def _launch(task: _Task, for_hydra: list[str]) -> list[int]:
    OmegaConf.register_new_resolver("sweep", lambda: task.folder.path / _LOGS, replace=True)
    overrides = [f"job=range({len(task.jobs)})", "hydra.sweep.dir=${sweep:}", *for_hydra]
    hydra = GlobalHydra.instance().hydra
    assert hydra is not None
    try:
        batches = hydra.multirun("sweep", task, overrides, with_log_configuration=False)
    except (RuntimeError, HydraException) as error:
        raise RunError(f"The launcher failed: {error}") from None
    except KeyboardInterrupt as error:
        advice = f"Repeat the command with resume={task.folder} in place of out= to go on."
        raise Stopped(advice, getattr(error, "signal", SIGINT)) from None
    return [job.return_value for batch in batches for job in batch]
