"""Systems of many variables whose exact answers come from systems of one or two."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import rl_rare

_SYSTEMS = Path(__file__).parent / "systems"
_FORMULAS = ("potential", "target", "reach", "avoid")
# Only x is asked about, but y moves its barrier.
BENT: dict[str, Any] = {
    "variables": ["x", "y"], "potential": "4*(x^2 - 1)^2 + 3*(y - x^2)^2", "start": [-1, 1],
    "dt": 0.002, "horizon": 0.2, "target": "x > 0.8",
}  # fmt: skip


def keys_of(name: str) -> dict[str, Any]:
    """Of a built-in system, or of a file in `systems`."""
    if (path := _SYSTEMS / f"{name}.yaml").exists():
        return dict(yaml.safe_load(path.read_text("utf-8")))
    return dict(rl_rare.builtin_system(name).definition or {})


def rotation(size: int, rows: int) -> Any:
    """The first rows of a random rotation, which are always the same."""
    return np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0].T[:rows]


def turned(keys: dict[str, Any], size: int, spring: float) -> dict[str, Any]:
    """An overdamped system along oblique directions of `size` variables. The others are springs."""
    names, old = [f"q{index}" for index in range(size)], keys["variables"]
    axes = rotation(size, len(old))
    sums = {
        variable: "(" + " ".join(f"{w:+.17g}*{q}" for w, q in zip(axis, names, strict=True)) + ")"
        for variable, axis in zip(old, axes, strict=True)
    }

    def rewritten(formula: str) -> str:
        formula = re.sub(r"\bU\b", lambda _: f"({keys['potential']})", formula)
        return re.sub(r"\b[A-Za-z_]\w*", lambda word: sums.get(word[0], word[0]), formula)

    new = keys | {key: rewritten(keys[key]) for key in _FORMULAS if key in keys}
    if "observable" in keys:
        new["observable"] = {key: rewritten(text) for key, text in keys["observable"].items()}
    squares = " + ".join(f"{q}^2" for q in names) + "".join(f" - {s}^2" for s in sums.values())
    if size > len(old):
        new["potential"] += f" + {spring / 2}*({squares})"
    new.pop("guide", None)
    return new | {"variables": names, "start": (np.array(keys["start"], float) @ axes).tolist()}


def wells(kinds: list[tuple[float, float]]) -> dict[str, Any]:
    """Independent double wells, each with a barrier's height and the weight of its end cost."""
    return {
        "variables": [f"x{i}" for i in range(len(kinds))],
        "potential": " + ".join(f"{h}*(x{i}^2 - 1)^2" for i, (h, _) in enumerate(kinds)),
        "observable": {"end": " + ".join(f"{w}*(x{i} - 1)^2" for i, (_, w) in enumerate(kinds))},
        "start": [-1] * len(kinds),
        **{"kT": 0.5, "dt": 0.01, "horizon": 1, "s": 1},
    }
