"""Combine the estimates of runs that differ only in their seed."""

from __future__ import annotations

import csv
import io
import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import ArrayLike
from scipy.special import chdtrc, logsumexp

from rl_rare.envs.definition.keys import overridable
from rl_rare.envs.errors import InputError
from rl_rare.runs.folder import CHECKPOINT
from rl_rare.runs.summary import with_error
from rl_rare.runs.systematic import systematic_error
from rl_rare.schema import flatten

Row = dict[str, Any]
# Each estimate x, with the power k for which exp(k x) is unbiased, or 0 if x itself is. A rate is
# the inverse of a mean time.
_POWERS = {"log_prob": 1, "log_rate": -1, "cgf": 1, "scgf": 0}
_QUANTITIES = [name + suffix for name in _POWERS for suffix in ("", "_continuum")]
_ALWAYS = ("log_prob", "cgf", "scgf")  # columns that the table has even if they are empty
_UNLIKELY = 0.01  # seeds disagree if chance would scatter them so widely less often than this


@dataclass
class _Member:
    folder: Path
    keys: dict[str, Any]  # all that could change the answer, except the seed
    seed: int
    result: dict[str, Any]


def combine(
    values: list[float], errors: list[float], logs: bool, systematic: ArrayLike = 0.0
) -> tuple[float, float, float, bool]:
    """The mean, its error, that error's systematic part, and whether the scatter is too wide.

    Runs count equally: one that missed the heavy weights has both a low value and a small error,
    so weighting by the errors would favour it. With `logs` the exponentials are averaged, as they
    are what is unbiased. The noise is the larger of the propagated one and that from the scatter.
    The `systematic` parts of the errors are common to the runs, so they do not shrink.
    """
    x, sigma, n = np.array(values), np.array(errors), len(values)
    mean = logsumexp(x) - np.log(n) if logs else x.mean()
    share = np.exp(x - mean) if logs else np.ones(n)
    shared = float(np.sqrt(np.mean(share * np.square(systematic))))
    if n == 1:
        return float(mean), errors[0], shared, False
    noise = np.sqrt(share**2 @ (sigma**2 - np.square(systematic))) / n
    error = np.hypot(max(noise, np.std(share if logs else x, ddof=1) / np.sqrt(n)), shared)
    precision = 1 / np.maximum(sigma, 1e-12 * (1 + np.abs(x))) ** 2
    chi_squared = precision @ (x - np.average(x, weights=precision)) ** 2
    return float(mean), float(error), shared, bool(chdtrc(n - 1, chi_squared) < _UNLIKELY)


def pool_runs(parent: Path) -> tuple[list[Row], list[str]]:
    """One row for each set of keys, and sentences about what deserves doubt."""
    notes: list[str] = []
    groups: dict[str, dict[int, _Member]] = defaultdict(dict)
    folders = [file.parent for file in parent.glob(f"*/{CHECKPOINT}")]
    for folder in sorted(folders, key=lambda path: (len(path.name), path.name)):
        member = _read(folder)
        if member is None:
            notes.append(f"{folder} is left out: it is not a finished run.")
        elif (first := groups[repr(member.keys)].setdefault(member.seed, member)) is not member:
            notes.append(f"{folder} is left out: it repeats {first.folder}, seed and all.")
    if not groups:
        raise InputError(f"No folder in {parent} holds a finished run. Name a sweep's folder.")
    keys = [next(iter(group.values())).keys for group in groups.values()]
    names = dict.fromkeys(name for each in keys for name in each)
    varied = [name for name in names if any(each.get(name) != keys[0].get(name) for each in keys)]
    shown = ["system", *(name for name in varied if name not in ("system", "formulas"))]
    results = [member.result for group in groups.values() for member in group.values()]
    found = [n for n in _QUANTITIES if n in _ALWAYS or any(r.get(n) is not None for r in results)]
    return [_row(list(group.values()), shown, found, notes) for group in groups.values()], notes


def _read(folder: Path) -> _Member | None:
    try:
        about = yaml.safe_load((folder / "run.yaml").read_bytes())
        keys = flatten(yaml.safe_load((folder / "config.yaml").read_bytes()))
        result = json.loads((folder / "result.json").read_bytes())
        formulas = (folder / "system.yaml").read_bytes() if keys.get("env.file") else b""
        if not about["finished"]:
            return None
        # A system file has its overrides written into it.
        keys |= flatten(overridable(yaml.safe_load(formulas) or {}), "env.")
        seed = keys.pop("seed")
        keys |= {"system": about["system"], "formulas": formulas}
    except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError):
        return None
    for name in ("threads", "platform", "gpus", "env.name", "env.file"):
        keys.pop(name, None)
    return _Member(folder, keys, seed, result)


def _row(members: list[_Member], shown: list[str], quantities: list[str], notes: list[str]) -> Row:
    row = {name: members[0].keys.get(name) for name in shown}
    warned = [member for member in members if member.result["warnings"]]
    row |= {"runs": len(members), "warned": len(warned)}
    notes += [f"{member.folder}: {text}" for member in warned for text in member.result["warnings"]]
    runs = ", ".join(member.folder.name for member in members)
    systematic: Row = dict.fromkeys(f"{name}_systematic" for name in quantities)
    for name in quantities:
        values: list[Any] = [member.result.get(name) for member in members]
        errors: list[Any] = [member.result.get(f"{name}_stderr") for member in members]
        row[name] = row[f"{name}_stderr"] = None
        if name.startswith("cgf") and len({member.result.get("s") for member in members}) > 1:
            continue  # each run chose its own s
        if None not in values + errors:
            # An extrapolation is a linear sum of logarithms, whose exponential is not unbiased.
            power = _POWERS.get(name, 0)
            sign = power or 1
            own = [systematic_error(member.result, name) for member in members]
            mean, error, shared, wide = combine([sign * x for x in values], errors, power != 0, own)
            row[name], row[f"{name}_stderr"] = sign * mean, error
            systematic[f"{name}_systematic"] = shared
            if wide:
                notes.append(f"Runs {runs} disagree on {name} by more than their errors allow.")
        elif any(value is not None for value in values):
            notes.append(f"Only some of runs {runs} have {name}; their mean alone would be biased.")
    return row | systematic  # last, so that the older columns keep their places


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if not isinstance(value, str) or re.fullmatch(r"[-+][\d.]+([eE][-+]?\d+)?", value):
        return value
    text = " ".join(value.splitlines())  # a line end could start a row of its own
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_text(rows: list[Row]) -> str:
    def cell(row: Row, name: str) -> str:
        if row[name] is None:
            return "-"
        return (
            with_error(row[name], row[f"{name}_stderr"]) if name in _QUANTITIES else str(row[name])
        )

    names = [name for name in rows[0] if not name.startswith(tuple(_QUANTITIES))]
    names += [name for name in _QUANTITIES if any(row.get(name) is not None for row in rows)]
    table = [names, *([cell(row, name) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)
