"""One run, from wherever it stands to its result: pilot, training, estimate and report."""

from __future__ import annotations

import io
import json
import textwrap
import time

import torch

from rl_rare.envs.definition.keys import KEYS
from rl_rare.estimates.paths import Paths
from rl_rare.jobs.divergence import with_training_warnings
from rl_rare.jobs.loop import CHECKPOINT_SECONDS, Row, scalars_of, train
from rl_rare.jobs.start import begin
from rl_rare.jobs.workspace import Workspace
from rl_rare.result import Result
from rl_rare.runs.board import Board
from rl_rare.runs.folder import Folder
from rl_rare.runs.record import Record
from rl_rare.runs.summary import plain, strict
from rl_rare.training.learner import Learner

_PICTURES = 6  # one as each stage begins, up to this many, and one at the end
_PATHS_IN_A_PICTURE = 16

_LONGEST_SHOWN = 200  # characters of a choice; a basin in many variables has thousands


class Job:
    """Brings a record up to date with its learner, and keeps it saved."""

    def __init__(self, learner: Learner, record: Record, workspace: Workspace) -> None:
        self.learner, self.record, self.workspace = learner, record, workspace
        self._board: Board | None = None  # only the first rank has one

    def finish(self) -> None:
        learner, record, workspace = self.learner, self.record, self.workspace
        workspace.write(record.save)  # from here on even a killed run can be resumed
        workspace.write(self._open_board)
        if record.learner is None:
            started = time.perf_counter()
            begin(learner, workspace.say)
            record.train_seconds += time.perf_counter() - started
            self._save()
        self._tell_choices("Chosen (give any of these to override it):", {})
        before = record.chosen
        train(learner, workspace, self._log, self._save)
        self._tell_choices("Changed in training:", before)
        if record.result is None:
            workspace.say("Estimating from fresh paths.")
            result = self._estimate()
            result.warnings = with_training_warnings(result.warnings, record.history, result.s)
            result.train_seconds = record.train_seconds
            record.result, record.partial_sums = strict(result), {}
            workspace.write(record.save)

    def _estimate(self) -> Result:
        """Its sums are saved now and then, and on a stop. That needs no word between ranks."""
        record, folder, saved = self.record, self.workspace.folder, time.monotonic()

        def save(after: float = CHECKPOINT_SECONDS) -> None:
            nonlocal saved
            if folder and self.workspace.workers.rank == 0 and time.monotonic() - saved > after:
                with self.workspace.interrupts.deferred():
                    record.save(folder)
                saved = time.monotonic()

        sums = self.learner.partial_sums
        sums.stored, sums.changed = record.partial_sums, save
        try:
            return self.learner.estimate()
        except BaseException:
            save(after=0.0)
            raise

    def _tell_choices(self, heading: str, told: dict[str, object]) -> None:
        new = {name: v for name, v in self.record.chosen.items() if v != told.get(name)}
        if new:
            lines = [f"  {_as_line(name, value)}" for name, value in new.items()]
            self.workspace.say("\n".join([heading, *lines]))

    def _save(self) -> None:
        self.record.learner = self.learner.state_dict()
        self.record.chosen = plain(self.learner.chosen())
        self.workspace.write(self.record.save)

    def _open_board(self, folder: Folder) -> None:
        self._board = Board(folder)
        for row in self.record.history:
            self._show(row)

    def _show(self, row: Row) -> None:
        if self._board is not None:
            self._board.scalars(row["update"], scalars_of(row), row["time"])
            if (png := self.record.pictures.get(row["update"])) is not None:
                self._board.picture(row["update"], "paths", png.numpy().tobytes())

    def _log(self, row: Row) -> None:
        learner, record = self.learner, self.record
        record.train_seconds += row["seconds"]
        if row["update"] == (record.history[-1]["update"] if record.history else 0):
            return  # the learner only took stock, and TensorBoard must not see a step twice
        stages = {earlier["stage"] for earlier in record.history}
        record.history.append(row)
        new_stage = row["stage"] not in stages and len(stages) < _PICTURES
        if self.workspace.folder and (new_stage or learner.finished):
            self._draw(learner.specimens(_PATHS_IN_A_PICTURE))
        self.workspace.write(lambda _: self._show(row))

    def _draw(self, paths: Paths) -> None:
        if self._board is None:
            return
        try:
            from matplotlib.figure import Figure

            from rl_rare.envs.gym.render import draw_paths

            figure, png = Figure(figsize=(5, 4), dpi=80, layout="constrained"), io.BytesIO()
            draw_paths(figure.add_subplot(), self.learner.task, paths.x)
            figure.savefig(png, format="png")
        except Exception as error:  # a picture is never worth a run
            self.workspace.say(f"No picture of paths for TensorBoard: {error}")
        else:
            tensor = torch.frombuffer(bytearray(png.getvalue()), dtype=torch.uint8)
            self.record.pictures[self.learner.updates] = tensor


def _as_line(name: str, value: object) -> str:
    text = _as_override(value)
    return f"{name}: {text}  # a line for the system file" if name in KEYS else f"{name}={text}"


def _as_override(value: object) -> str:
    """A value as the command line takes it, rounded for reading."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_override, value))}]"
    if isinstance(value, dict):
        items = (f"{name}:{_as_override(v)}" for name, v in value.items() if v is not None)
        return f"{{{','.join(items)}}}"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str):
        return textwrap.shorten(value, _LONGEST_SHOWN, placeholder=" … (whole in run.yaml)")
    return json.dumps(value)
