"""TensorBoard events. They are a view of the checkpoint's history, and are rebuilt from it."""

from __future__ import annotations

import io
import time
from collections.abc import Mapping
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from rl_rare.runs.folder import Folder

_PREFIX = "events.out.tfevents."


class Board:
    """Starts empty, so that the steps after the last checkpoint are not left to be repeated.

    Writes are not queued on a thread, so a full disk is reported where it happens.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        with folder.reporting_failure():
            earlier = list(folder.path.glob(f"{_PREFIX}{'[0-9]' * 19}.rl_rare"))
            # An open TensorBoard waits for ever on a file that has gone, so they are left empty.
            for file in earlier:
                file.unlink()
                file.touch()
        # It also reads the files in the order of their names, whatever this machine's clock says.
        stamp = max([time.time_ns(), *(int(file.name.split(".")[-2]) + 1 for file in earlier)])
        self._path = folder.path / f"{_PREFIX}{stamp}.rl_rare"
        self._write(file_version="brain.Event:2")
        # This makes a TensorBoard that is already open forget the old file's steps.
        self._write(step=0, session_log=SessionLog(status=SessionLog.START))

    def scalars(self, step: int, scalars: Mapping[str, float], when: float | None = None) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._write(when, step=step, summary=Summary(value=values))

    def picture(self, step: int, tag: str, png: bytes) -> None:
        width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def _write(self, when: float | None = None, **fields: Any) -> None:
        record = io.BytesIO()
        event = Event(wall_time=when or time.time(), **fields)
        RecordWriter(record).write(event.SerializeToString())
        with self._folder.reporting_failure(), self._path.open("ab") as file:
            file.write(record.getvalue())
