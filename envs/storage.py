"""Objects as tensors and plain values for a checkpoint, and back. Only marked classes are made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

Kind = TypeVar("Kind", bound=type)
_CLASSES: dict[str, Any] = {}
_MARKS: dict[type, tuple[str, tuple[str, ...]]] = {}


def stored(name: str, without: tuple[str, ...] = ()) -> Callable[[Kind], Kind]:
    """Mark a class. This `name` and those of its fields are part of the checkpoint's format.

    Fields that it is stored `without`, such as its task, are given again to `unpacked`.
    """

    def mark(kind: Kind) -> Kind:
        assert _CLASSES.get(name, kind).__name__ == kind.__name__
        _CLASSES[name], _MARKS[kind] = kind, (name, without)
        return kind

    return mark


def packed(value: Any) -> Any:
    """A copy, which later changes to the value leave alone."""
    import torch  # which a system file does not need until a run begins

    if type(value) in _MARKS:
        name, without = _MARKS[type(value)]
        own = [each.name for each in fields(value)] if is_dataclass(value) else vars(value)
        return {"class": name} | {x: packed(getattr(value, x)) for x in own if x not in without}
    if isinstance(value, dict):
        return {name: packed(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(packed, value))
    if isinstance(value, np.generic):
        return value.item()
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value


def unpacked(value: Any, **given: Any) -> Any:
    """A dataclass takes its defaults for fields that an older format did not have."""
    if isinstance(value, list | tuple):
        return type(value)(unpacked(each, **given) for each in value)
    if not isinstance(value, dict):
        return value.numpy().copy() if hasattr(value, "numpy") else value
    own = {name: unpacked(each, **given) for name, each in value.items()}
    if "class" not in own:
        return own
    kind = _CLASSES[own.pop("class")]
    without = _MARKS[kind][1]
    own = {name: each for name, each in own.items() if name not in without}
    own |= {name: each for name, each in given.items() if name in without}
    if hasattr(kind, "__dataclass_fields__"):
        return kind(**own)
    made = object.__new__(kind)
    vars(made).update(own)
    return made
