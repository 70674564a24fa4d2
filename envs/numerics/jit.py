"""Compiling with numba, with a cache wherever one can be written."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

# No fastmath: it would drop NaN tests, and let vector and scalar code round differently.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_loading = threading.Lock()

# Contiguous arrays of doubles, for the signatures of kernels.
ARRAY_1D, ARRAY_2D, ARRAY_3D = numba.float64[::1], numba.float64[:, ::1], numba.float64[:, :, ::1]


def jit(function: Callable[..., Any], signature: Any = None) -> Any:
    """Compile a kernel that releases the GIL."""
    if function.__closure__:
        # numba links cached code by name, so two closures of one function could swap bodies.
        contents = repr([cell.cell_contents for cell in function.__closure__])
        function.__qualname__ += "_" + hashlib.sha256(contents.encode()).hexdigest()[:12]
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(signature, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers, so that their loops still vectorise."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def load_generated(source: str) -> ModuleType:
    """Import source that we generated. Its file is named by its hash, so no cache goes stale."""
    name = "rl_rare_generated_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    with _loading:
        if name not in sys.modules:
            module = ModuleType(name)
            code = compile(source, _store(name, source), "exec")
            sys.modules[name] = module  # numba's cache looks functions up by module
            exec(code, module.__dict__)
        return sys.modules[name]


def _store(name: str, source: str) -> str:
    """numba caches only functions that have a file."""
    try:
        home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        path = Path(home or Path.home() / ".cache") / "rl_rare" / f"{name}.py"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
                file.write(source)
            Path(file.name).replace(path)
        return str(path)
    except (OSError, RuntimeError):  # read-only, or no home folder
        return f"<{name}>"
