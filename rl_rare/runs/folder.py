"""An output folder: one process writes in it at a time, and a file is whole or not there."""

from __future__ import annotations

import errno
import itertools
import json
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import filelock
import yaml

from rl_rare.envs.errors import InputError, RunError

CHECKPOINT = "checkpoint.pt"
_LOCK = ".lock"
_PARTIAL = ".partial"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Folder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.shown = Path(os.path.expanduser(path))  # noqa: PTH111 (never raises)
        self.path = self.shown.absolute()
        self._made = not os.path.lexists(self.path)

    def __str__(self) -> str:
        return str(self.shown)

    @classmethod
    def unused(cls, label: str, parent: str = "runs") -> Folder:
        """Make a new folder named after the label and the time."""
        stem = re.sub(r"[^\w-]+", "_", label)[:80] + time.strftime("-%Y%m%d-%H%M%S")
        for count in itertools.count(1):
            folder = cls(Path(parent, stem if count == 1 else f"{stem}-{count}"))
            with folder._refusing():
                folder.path.parent.mkdir(parents=True, exist_ok=True)
                with suppress(FileExistsError):
                    folder.path.mkdir()
                    break
        return folder

    @contextmanager
    def create(self) -> Iterator[Folder]:
        """Hold the folder for new work. It must be missing or empty."""
        with self._refusing():
            self.path.mkdir(parents=True, exist_ok=True)
            if not (self.path / _LOCK).exists():  # leave no lock in a folder that is not ours
                self._require_empty()
        with self.locked():
            self._require_empty()
            yield self

    @contextmanager
    def reopen(self) -> Iterator[Folder]:
        """Hold a folder that has a checkpoint."""
        self.require_checkpoint()
        with self.locked():
            yield self

    @contextmanager
    def hold(self) -> Iterator[Folder]:
        """Hold a folder that may be new, or may have files from earlier."""
        with self._refusing():
            self.path.mkdir(parents=True, exist_ok=True)
        with self.locked():
            yield self

    def discard(self) -> None:
        """Take back a start that was refused, so that the same `out` can be given again."""
        ours = (f"{CHECKPOINT}*", "config.yaml", "run.yaml", "system.yaml", "events.out.*")
        with suppress(OSError):
            for pattern in (*ours, "input_*", "scan.csv", "result.json", _LOCK):
                for file in self.path.glob(pattern):
                    file.unlink()
            if self._made:
                self.path.rmdir()

    def require_checkpoint(self) -> None:
        if not os.path.isdir(self.path):  # noqa: PTH112 (never raises)
            raise InputError(f"There is no folder {self}. Name the folder of a run.")
        if not (self.path / CHECKPOINT).is_file():
            raise InputError(
                f"{self} holds no {CHECKPOINT}, so it is not a run or was stopped before it began. "
                "Name the folder of a run, or start a new one."
            )

    def _require_empty(self) -> None:
        names = {entry.name for entry in self.path.iterdir()}
        if CHECKPOINT in names:
            raise InputError(
                f"{self} already holds a run, which is never overwritten. "
                f"Choose another out=, or go on with resume={self}."
            )
        if any(name != _LOCK and not name.endswith(_PARTIAL) for name in names):
            raise InputError(f"{self} is not empty. Give out= a new or empty folder.")

    @contextmanager
    def locked(self) -> Iterator[Folder]:
        """Hold the folder. The lock ends with its process, so a killed run leaves none."""
        lock = filelock.FileLock(self.path / _LOCK, timeout=0)
        with self._refusing():
            try:
                if self._can_lock():
                    lock.acquire()
            except filelock.Timeout:
                raise InputError(
                    f"Another process is using {self}. Wait for it, or choose another folder."
                ) from None
        try:
            yield self
        finally:
            lock.release()

    def _can_lock(self) -> bool:
        """Many clusters' file systems cannot. The trial also finds a read-only folder early.

        A marker file could not stand in for the lock, since a killed run would leave it behind.
        """
        with tempfile.NamedTemporaryFile(dir=self.path, prefix=".", suffix=_PARTIAL) as trial:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError as error:
                    print(
                        f"Warning: {self} cannot be locked ({error.strerror}), so take care that "
                        "no other process writes in it.",
                        file=sys.stderr,
                    )
                    return False
        return True

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise self._failure(error) from None
            cause = "a file has that name" if error.errno == errno.EEXIST else error.strerror
            raise InputError(
                f"Cannot write in {self}: {cause}. Use a folder that you can write in; "
                "a run can be copied to one."
            ) from None

    def _failure(self, error: OSError) -> RunError:
        cure = "Free some disk space" if error.errno in _NO_ROOM else "Make the folder writable"
        saved = os.path.isfile(self.path / CHECKPOINT)  # noqa: PTH113 (never raises)
        then = f"go on with resume={self}; what was saved is intact" if saved else "start again"
        return RunError(f"Cannot write in {self}: {error.strerror or error}. {cure}, then {then}.")

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        """Turn a failed write into a RunError that says what to do."""
        try:
            yield
        except OSError as error:
            raise self._failure(error) from None

    @contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """A file that takes the name only once it is whole and on the disk."""
        partial = self.path / f".{name}{_PARTIAL}"
        try:
            with self.reporting_failure():
                with partial.open("wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(self.path / name)
        finally:
            with suppress(OSError):
                partial.unlink()

    def write_text(self, name: str, text: str) -> None:
        with self.writing(name) as file:
            file.write(text.encode(errors="backslashreplace"))

    def write_json(self, name: str, values: Any) -> None:
        self.write_text(name, json.dumps(values, indent=2, allow_nan=False) + "\n")

    def write_yaml(self, name: str, values: Any) -> None:
        self.write_text(
            name, yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
        )


class _Dumper(yaml.SafeDumper):
    """Writes lists on one line, and repeated values in full."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        return super().represent_sequence(tag, sequence, flow_style=True)
