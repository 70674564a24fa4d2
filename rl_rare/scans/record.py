"""Everything that is kept about a scan: the contents of its checkpoint, and its readable files."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from rl_rare.runs.checkpoint import load_record, save_checkpoint
from rl_rare.runs.folder import Folder
from rl_rare.runs.origin import Origin
from rl_rare.runs.record import versions, write_config
from rl_rare.scans import curve
from rl_rare.scans.arrhenius import Arrhenius
from rl_rare.schema import flatten, nest


@dataclass
class ScanRecord:
    origin: Origin
    settings: dict[str, Any]
    values: list[float]  # in the order of the scan
    horizon: float | None
    over: str = "s"
    estimate: str = "scgf"  # the key of the results that the scan follows, unless it is over s
    passage: bool = False  # whether paths end where they touch a set
    kT_per_value: float | None = None  # in a scan over kT or a temperature
    keeps_arrivals: bool = False  # whether the learner keeps paths, since fresh ones are dear
    versions: dict[str, str] = field(default_factory=versions)
    results: list[dict[str, Any]] = field(default_factory=list)  # one for each finished value
    learner: dict[str, Any] | None = None  # the state at the next value, once it has begun
    # The last learner that is a good start: its "state", "s", "cells" and "value" of the scan.
    warm: dict[str, Any] | None = None
    chosen: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)  # updates count on across values

    @classmethod
    def load(cls, folder: Folder) -> ScanRecord:
        return load_record(folder, "scan", cls)

    @property
    def finished(self) -> bool:
        return len(self.results) == len(self.values)

    @property
    def rows(self) -> list[curve.Row]:
        if self.over == "s":
            return curve.bias_rows(self.results, self.horizon)
        return curve.rows(self.over, self.values, self.estimate, self.results)

    @property
    def arrhenius(self) -> Arrhenius | None:
        """Where a rate or a probability is known at several kT."""
        rows, name = self.rows, self.estimate
        if self.kT_per_value is None or name not in ("log_rate", "log_prob") or len(rows) < 2:
            return None
        values, logs, errors = ([row[key] for row in rows] for key in self._columns)
        return Arrhenius.fit([self.kT_per_value * value for value in values], logs, errors)

    @property
    def doubted(self) -> list[float]:
        return [x for x, r in zip(self.values, self.results, strict=False) if r["warnings"]]

    @property
    def warnings(self) -> list[str]:
        """Each one once, with the values that it concerns."""
        places: dict[str, list[str]] = {}
        for value, result in zip(self.values, self.results, strict=False):
            for warning in result["warnings"]:
                places.setdefault(warning, []).append(f"{value:g}")
        own = [f"At {self.over} = {', '.join(at)}: {warning}" for warning, at in places.items()]
        return own + (line.warnings if (line := self.arrhenius) else [])

    @property
    def conclusions(self) -> dict[str, Any]:
        """The keys of `result.json`, but for the results at each value."""
        line = self.arrhenius
        return {
            "over": self.over,
            "values": self.values,
            "activation_energy": line.energy if line else None,
            "activation_energy_stderr": line.stderr if line else None,
            "warnings": self.warnings,
        }

    @property
    def _columns(self) -> tuple[str, ...]:
        if self.over == "s":
            return curve.COLUMNS
        return self.over, self.estimate, f"{self.estimate}_stderr"

    def save(self, folder: Folder) -> None:
        save_checkpoint(folder, "scan", vars(self))
        env = flatten(self.origin["env"])
        for name in (self.over, f"parameters.{self.over}"):
            env.pop(name, None)
        scanned: dict[str, Any] = {"over": self.over, "values": self.values}
        if self.over == "s":
            scanned = {"s": {"values": self.values}}
        write_config(folder, self.origin | {"env": nest(env)}, scanned | self.settings)
        folder.write_text("scan.csv", curve.as_csv(self.rows, self._columns))
        if self.finished:
            folder.write_json("result.json", self.conclusions | {"results": self.results})
