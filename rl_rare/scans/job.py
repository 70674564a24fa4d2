"""One scan, from wherever it stands to its last value of s."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.system import System
from rl_rare.jobs.loop import Row, scalars_of, train
from rl_rare.jobs.workspace import Workspace
from rl_rare.result import Result
from rl_rare.runs.board import Board
from rl_rare.runs.folder import Folder
from rl_rare.runs.summary import plain, strict, with_error
from rl_rare.scans.curve import at_other_s
from rl_rare.scans.record import ScanRecord
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.learner import Learner
from rl_rare.training.select import make_learner

_GOOD_START = 0.1  # the least ESS of a force that the next s begins from


class ScanJob:
    """Making one refuses bad settings, before anything is written."""

    def __init__(self, system: System, record: ScanRecord, workspace: Workspace) -> None:
        self.system, self.record, self.workspace = system, record, workspace
        self._board: Board | None = None  # only the first rank has one
        self._learner_at(0)

    def finish(self) -> None:
        record, workspace = self.record, self.workspace
        workspace.write(record.save)
        workspace.write(self._open_board)
        while not record.finished:
            done = len(record.results)
            try:
                result = self._solve(self._learner_at(done))
            except DivergenceError as error:  # other values of s may still have an answer
                result = Result(s=record.values[done], warnings=[str(error)])
            result.details.pop("log_weights", None)
            has_target = self.system.model.has_target
            self._keep([at_other_s(result, s) for s in record.values] if has_target else [result])

    def _keep(self, results: list[Result]) -> None:
        record, workspace = self.record, self.workspace
        record.learner = None
        for result in results:
            record.results.append(strict(result))
            workspace.say(self._line(result))
        workspace.write(record.save)
        workspace.write(lambda _: self._show_rows([result.s for result in results]))

    def _learner_at(self, index: int) -> Learner:
        """Each s has its own noise, so that the errors along the curve are independent."""
        settings = build(Settings, self.record.settings)
        if index:
            settings.seed = noise_key(settings.seed, index) // 2
        system = self.system
        if not system.model.has_target:
            system = replace(system, s=self.record.values[index])
        return make_learner(system, settings, self.workspace.workers)

    def _solve(self, learner: Learner) -> Result:
        record = self.record
        if record.learner is not None:
            learner.load_state_dict(record.learner)
        elif record.warm is not None and learner.task.problem.kind == "long":
            learner.warm_start(record.warm["state"], record.warm["s"])
        else:
            learner.prepare(self.workspace.say)

        def save() -> None:
            record.learner, record.chosen = learner.state_dict(), plain(learner.chosen())
            self.workspace.write(record.save)

        train(learner, self.workspace, self._log, save)
        result = learner.estimate()
        mine = (row for row in record.history if row["index"] == len(record.results))
        result.train_seconds = sum(row["row"]["seconds"] for row in mine)
        if learner.task.problem.kind == "long" and (result.ess or 0.0) >= _GOOD_START:
            record.warm = {"s": result.s, "state": learner.state_dict()}
        return result

    def _log(self, row: Row) -> None:
        history, index = self.record.history, len(self.record.results)
        before = next((e["row"]["update"] for e in reversed(history) if e["index"] < index), 0)
        update = before + row["update"]
        if history and update == history[-1]["row"]["update"]:
            return  # the learner only took stock, and TensorBoard must not see a step twice
        entry = {"index": index, "row": row | {"update": update}}
        history.append(entry)
        self.workspace.write(lambda _: self._show(entry))

    def _open_board(self, folder: Folder) -> None:
        self._board = Board(folder)
        for entry in self.record.history:
            self._show(entry)
        self._show_rows(self.record.values)

    def _show(self, entry: dict[str, Any]) -> None:
        if self._board is not None:
            row = entry["row"]
            self._board.scalars(row["update"], scalars_of(row), row["time"])

    def _show_rows(self, values: Collection[float | None]) -> None:
        """A row's step is its place in the scan."""
        for row in self.record.rows:
            if self._board is not None and row["s"] in values:
                scalars = {f"scan/{name}": value for name, value in row.items()}
                self._board.scalars(self.record.values.index(row["s"]), scalars)

    def _line(self, result: Result) -> str:
        name, value, error = "SCGF", result.scgf, result.scgf_stderr
        if self.record.horizon:
            name, value, error = "CGF", result.cgf, result.cgf_stderr
        estimate = "no estimate" if value is None else f"{name} = {with_error(value, error)}"
        place = f"[{len(self.record.results)}/{len(self.record.values)}]"
        return f"{place} s = {result.s:g}: {estimate}" + "  (see the warnings)" * bool(
            result.warnings
        )
