"""Systems with known answers: the built-in ones, and the files in systems/.

A file's first line gives its answer, as `# KEY = VALUE` with a key of result.json.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rl_rare
from benchmarks.known import LOG_PROB

FOLDER = Path(__file__).parent / "systems"


@dataclass(frozen=True)
class Case:
    name: str
    key: str  # of result.json
    exact: float
    file: Path | None = None
    keys: dict[str, Any] | None = None  # of a system that has no file, for use from Python only

    def system(self) -> Any:
        if self.keys:
            return rl_rare.define_system(**self.keys)
        return rl_rare.load_system(self.file) if self.file else rl_rare.builtin_system(self.name)

    def arguments(self) -> list[str]:
        return ["env=custom", f"env.file={self.file}"] if self.file else [f"env={self.name}"]

    def error(self, result: dict[str, Any]) -> tuple[float, float]:
        """The error and the reported standard error; both infinite if there is no estimate."""
        if result[self.key] is None:
            return float("inf"), float("inf")
        return result[self.key] - self.exact, result[f"{self.key}_stderr"]


def cases() -> dict[str, Case]:
    """The questions about a last state or an observable at a horizon."""
    names = "bridge", "two_channel", "mueller_brown"
    found = {name: Case(name, "log_prob", LOG_PROB[name]) for name in names}
    passages = first_passage_cases()
    return found | {
        name: case for name, case in files("log_prob|cgf").items() if name not in passages
    }


def first_passage_cases() -> dict[str, Case]:
    """The rates, and the other questions in which paths end on touching a set."""
    return {
        name: case
        for name, case in files("log_prob|log_rate").items()
        if case.file and re.search(r"^(reach|avoid):", case.file.read_text("utf-8"), re.MULTILINE)
    }


def files(keys: str) -> dict[str, Case]:
    """The files whose answer has one of these keys."""
    found = {}
    for file in sorted(FOLDER.glob("*.yaml")):
        if answer := re.match(rf"# ({keys}) = (\S+)", file.read_text("utf-8")):
            found[file.stem] = Case(file.stem, answer[1], float(answer[2]), file)
    return found
