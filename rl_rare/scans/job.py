"""One scan, from wherever it stands to its last value."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.system import System
from rl_rare.jobs.loop import Row, scalars_of, train
from rl_rare.jobs.start import begin
from rl_rare.jobs.workspace import Workspace
from rl_rare.result import Result
from rl_rare.runs.board import Board
from rl_rare.runs.folder import Folder
from rl_rare.runs.summary import plain, strict, with_error
from rl_rare.scans.curve import LABELS, at_other_s
from rl_rare.scans.record import ScanRecord
from rl_rare.scans.systems import system_at
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.learner import Learner
from rl_rare.training.own_agent import OwnAgent
from rl_rare.training.select import make_learner

_GOOD_START = 0.1  # the least ESS of a force that the next value begins from


class ScanJob:
    """Making one refuses bad settings and a bad system at any value, before anything is written."""

    def __init__(
        self, system: System, record: ScanRecord, workspace: Workspace, agent: OwnAgent = None
    ) -> None:
        self.system, self.record, self.workspace, self.agent = system, record, workspace, agent
        self._board: Board | None = None  # only the first rank has one
        left = range(len(record.results), len(record.values))
        for index in left[:1] if record.over == "s" else left:
            self._learner_at(index)

    def finish(self) -> None:
        record, workspace = self.record, self.workspace
        workspace.write(record.save)
        workspace.write(self._open_board)
        while not record.finished:
            learner = self._learner_at(len(record.results))
            try:
                result = self._solve(learner)
            except DivergenceError as error:  # other values may still have an answer
                result = Result(s=learner.task.s, warnings=[str(error)])
            result.details.pop("log_weights", None)
            if record.over == "s" and learner.task.has_target:
                self._keep([at_other_s(result, s) for s in record.values])
            else:
                self._keep([result])

    def _keep(self, results: list[Result]) -> None:
        record, workspace = self.record, self.workspace
        record.learner, first = None, len(record.results)
        for result in results:
            record.results.append(strict(result))
            workspace.say(self._last_line())
        workspace.write(record.save)
        workspace.write(lambda _: self._show_rows(record.values[first : len(record.results)]))

    def _learner_at(self, index: int) -> Learner:
        """Each value has its own noise, so that the errors along the curve are independent."""
        record, settings = self.record, build(Settings, self.record.settings)
        if index:
            settings.seed = noise_key(settings.seed, index) // 2
        system = system_at(self.system, record.over, record.values[index])
        workers = self.workspace.workers
        return make_learner(system, settings, workers, stored=record.learner, agent=self.agent)

    def _solve(self, learner: Learner) -> Result:
        record = self.record
        record.keeps_arrivals = learner.arrivals is not None
        try:
            self._begin(learner)
        except InputError as error:  # the pilot finds no basin, say, at this value alone
            if not record.results:
                raise
            return Result(s=learner.task.s, warnings=[str(error)])

        def save() -> None:
            record.learner, record.chosen = learner.state_dict(), plain(learner.chosen())
            self.workspace.write(record.save)

        train(learner, self.workspace, self._log, save)
        result, index = learner.estimate(), len(record.results)
        mine = (row for row in record.history if row["index"] == index)
        result.train_seconds = sum(row["row"]["seconds"] for row in mine)
        # Under a horizon another s favours other routes, which only a fresh start finds.
        serves_next = record.over != "s" or learner.task.problem.kind == "long"
        if serves_next and (result.ess or 0.0) >= _GOOD_START:
            place = {
                "s": learner.task.s,
                "value": record.values[index],
                "cells": learner.task.cells,
            }
            record.warm = place | {"state": learner.state_dict()}
        return result

    def _begin(self, learner: Learner) -> None:
        record, cells = self.record, learner.task.cells
        is_shared = (
            learner.settings.approximator == "pairs"
        )  # and so serves any number of particles
        if record.learner is not None:
            learner.load_state_dict(record.learner)
        # A force has its period built in. Only in a scan over s can a checkpoint lack the cells.
        elif record.warm is not None and (is_shared or record.warm.get("cells", cells) == cells):
            learner.warm_start(record.warm["state"], record.warm["s"])
        else:
            begin(learner, self.workspace.say)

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

    def _show_rows(self, values: Collection[float]) -> None:
        """A row's step is its place in the scan."""
        for row in self.record.rows:
            if self._board is not None and (value := row[self.record.over]) in values:
                scalars = {f"scan/{name}": x for name, x in row.items() if x is not None}
                self._board.scalars(self.record.values.index(value), scalars)

    def _last_line(self) -> str:
        record, done = self.record, len(self.record.results)
        result = record.results[-1]
        name = "cgf" if record.over == "s" and record.horizon else record.estimate
        estimate = "no estimate"
        if result[name] is not None:
            estimate = f"{LABELS[name]} = {with_error(result[name], result[f'{name}_stderr'])}"
        place = f"[{done}/{len(record.values)}] {record.over} = {record.values[done - 1]:g}"
        return f"{place}: {estimate}" + "  (see the warnings)" * bool(result["warnings"])
