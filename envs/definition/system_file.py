"""System files: YAML in which every value is text, for the formula parser to read."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from rl_rare.envs.definition.entries import about, known_keys
from rl_rare.envs.definition.files import with_files
from rl_rare.envs.definition.keys import KEYS, overridden
from rl_rare.envs.definition.yaml_file import read_yaml
from rl_rare.envs.system import System


def load_system(path: str | Path, **overrides: Any) -> System:
    """Read a system file. Overrides that are not None replace its keys before it is parsed."""
    path = Path(path).expanduser()
    with about(path):
        keys = with_files(known_keys(read_yaml(path, "system"), KEYS), path.parent)
        return overridden({"name": path.stem} | keys, overrides)
