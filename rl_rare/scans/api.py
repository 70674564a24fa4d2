"""Scans from Python. The command is a thin layer over these functions."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from typing import Any

from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.system import System
from rl_rare.envs.task import Task
from rl_rare.envs.text import quoted
from rl_rare.jobs.workspace import open_workspace
from rl_rare.result import Result
from rl_rare.runs.folder import Folder
from rl_rare.runs.origin import describe, recover, require_same
from rl_rare.runs.record import amend
from rl_rare.runs.summary import plain
from rl_rare.scans.curve import MOST_VALUES
from rl_rare.scans.job import ScanJob
from rl_rare.scans.record import ScanRecord
from rl_rare.scans.systems import check_name, estimate_name, system_at
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.own_agent import refuse_without_code, take_agent, take_agent_again
from rl_rare.training.rules import BUILT_IN


class Scan(list[Result]):
    """The result at each value, with the other keys of the scan's `result.json` as attributes."""

    over: str
    values: list[float]
    activation_energy: float | None  # of a rate or a probability over kT, in the units of kT
    activation_energy_stderr: float | None
    warnings: list[str]

    @classmethod
    def of(cls, record: ScanRecord) -> Scan:
        scan = cls(Result(**result) for result in record.results)
        vars(scan).update(record.conclusions)
        return scan


@dataclass
class _Range:
    over: str
    values: list[float]


def scan_over(
    system: System,
    over: str,
    values: Iterable[float],
    *,
    out: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    **settings: Any,
) -> Scan:
    """Answer the system's question at each of these values in turn, and return a list of results.

    over      "kT", "horizon", "s" or the name of a parameter
    out       a new folder for scan.csv, the plots and a checkpoint; with None, nothing is written
    settings  as in `learn`; `updates` counts those at each value

    A value at which training fails gives a result with no estimate and a warning. The list has the
    attributes `values`, `warnings`, `activation_energy` and `activation_energy_stderr`.
    """
    choose = None if out is None else lambda _: Folder(out)
    listed = list(values) if isinstance(values, Iterable) else values
    scanned = build(_Range, {"over": over, "values": listed})
    return start(system, scanned.over, scanned.values, settings, choose, quiet)


def scan_bias(
    system: System,
    values: Iterable[float],
    *,
    out: str | os.PathLike[str] | None = None,
    quiet: bool = False,
    **settings: Any,
) -> Scan:
    """Estimate the SCGF, or with a horizon the CGF, at each value of s. See `scan_over`."""
    return scan_over(system, "s", values, out=out, quiet=quiet, **settings)


def start(
    system: System,
    over: str,
    values: list[float],
    given: dict[str, Any],
    choose_folder: Callable[[str], Folder] | None,
    quiet: bool,
) -> Scan:
    given, agent = take_agent(given)
    settings = build(Settings, given)
    check_name(_require_system(system), over)
    if not 0 < len(values) <= MOST_VALUES or len(set(values)) < len(values):
        raise InputError(
            f"A scan takes from 1 to {MOST_VALUES} values of {over}, each of them once."
        )
    origin = describe(system, Task.of(system))
    record = ScanRecord(origin, plain(asdict(settings)), values, system.horizon, over)
    first = system_at(system, over, values[0])
    record.estimate, record.passage = estimate_name(first), first.problem.stops_early
    record.kT_per_value = system.thermal_keys.get(over)
    with open_workspace(settings.threads, quiet) as workspace:
        job = ScanJob(system, record, workspace, agent)
        if choose_folder is not None:
            workspace.create(lambda: choose_folder(f"{system.name}-scan"))
        try:
            return _finish(job)
        except (InputError, DivergenceError):  # in the pilot, neither leaves anything to resume
            begun = record.history or record.rows
            if workspace.folder and not begun and workspace.workers.rank == 0:
                workspace.folder.discard()
            raise


def resume_scan(
    folder: str | os.PathLike[str],
    system: System | None = None,
    *,
    quiet: bool = False,
    **settings: Any,
) -> Scan:
    """Finish a scan that was stopped. Python functions and your own agent must be passed again.

    updates, seed, threads, device and estimate may change, for the values that are left.
    """
    threads = build(Settings, take_agent(settings)[0]).threads
    with open_workspace(threads, quiet) as workspace:
        place = workspace.reopen(Folder(folder))
        record = workspace.on_first_rank(lambda: ScanRecord.load(place))
        settings, agent = take_agent_again(settings, record.settings["agent"])
        if agent is None and record.settings["agent"] not in BUILT_IN and not record.finished:
            refuse_without_code(record.settings["agent"])
        record.settings = plain(asdict(amend(record.settings, settings | {"threads": threads})))
        source = _require_system(recover(record.origin, system))
        require_same(record.origin, source, Task.of(source))
        return _finish(ScanJob(source, record, workspace, agent))


def _require_system(source: object) -> System:
    if not isinstance(source, System):
        raise InputError(
            f"Cannot scan {quoted(source)}. Pass a System, from define_system, load_system or "
            "builtin_system."
        )
    return source


def _finish(job: ScanJob) -> Scan:
    record, workspace = job.record, job.workspace
    where = f", kept in {workspace.folder}" if workspace.folder else ""
    count = f"{len(record.values)} values of {record.over}"
    workspace.say(f"Scanning {job.system.name} at {count}{where}")
    job.finish()
    if line := record.arrhenius:
        workspace.say(str(line))
    for warning in record.warnings:
        workspace.say(f"Warning: {warning}")
    if not record.rows:
        raise DivergenceError(f"No value of {record.over} gave an estimate. {record.warnings[0]}")
    if workspace.folder and workspace.workers.rank == 0:
        _write_pictures(workspace.folder, record, job.system)
        workspace.say(f"Saved in {workspace.folder}")
    return Scan.of(record)


def _write_pictures(folder: Folder, record: ScanRecord, system: System) -> None:
    try:
        from rl_rare.scans.report import write_scan_report

        write_scan_report(folder, record, system)
    except Exception as error:  # the curve is saved, and a picture is never worth a scan
        print(f"The scan is saved, but its pictures could not be drawn: {error}", file=sys.stderr)
