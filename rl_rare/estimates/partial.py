"""The sums of an estimate that is under way, from which a stopped run goes on."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, Protocol, TypeVar

from rl_rare.envs.storage import packed, stored, unpacked

Piece = TypeVar("Piece", contravariant=True)
Arrays = TypeVar("Arrays")
_SECONDS = 0.5  # between two copies of the sums, which is the most work that a stop loses


class Sums(Protocol[Piece]):
    """Of a class that is marked as `stored`."""

    def add(self, piece: Piece) -> None: ...


@stored("Pieces")
class Pieces(Generic[Arrays]):
    """Sums that are only a list."""

    def __init__(self) -> None:
        self.parts: list[Arrays] = []

    def add(self, piece: Arrays) -> None:
        self.parts.append(piece)


class PartialSums:
    """Noise follows from keys, so sums that go on end with the bits that they would have had."""

    def __init__(self) -> None:
        self.stored: dict[str, tuple[int, Any]] = {}  # pieces done, and their packed sums
        self.changed: Callable[[], None] = lambda: None

    def add_up(
        self, name: str, sums: Sums[Piece], pieces: Callable[[int], Iterator[Piece]]
    ) -> None:
        """`pieces(n)` leaves out the first n. The `name` must tell these from all other pieces."""
        done, copied = self.stored.get(name, (0, None))[0], time.monotonic()
        if done:
            vars(sums).update(vars(self.kept(name)))
        for piece in pieces(done):
            sums.add(piece)
            done += 1
            if time.monotonic() - copied > _SECONDS:
                self.keep(name, sums, done)
                copied = time.monotonic()
        self.stored[name] = done, packed(sums)

    def keep(self, name: str, sums: Any, pieces: int = 1) -> None:
        self.stored[name] = pieces, packed(sums)
        self.changed()

    def kept(self, name: str) -> Any:
        return unpacked(self.stored.get(name, (0, None))[1])
