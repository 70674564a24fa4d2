"""Compiling with numba."""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numba

from rl_rare.envs.numerics.cache import KernelCache

# No fastmath: it would drop NaN tests, and let vector and scalar code round differently.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_loading = threading.Lock()

# Contiguous arrays of doubles, for the signatures of kernels.
ARRAY_1D, ARRAY_2D, ARRAY_3D = numba.float64[::1], numba.float64[:, ::1], numba.float64[:, :, ::1]


def jit(function: Callable[..., Any], signature: Any = None) -> Any:
    """Compile a kernel that releases the GIL, and keep it on disk."""
    if function.__closure__:
        # numba links cached code by name, so two closures of one function could swap bodies.
        contents = repr([cell.cell_contents for cell in function.__closure__])
        function.__qualname__ += "_" + hashlib.sha256(contents.encode()).hexdigest()[:12]
    kernel = numba.njit(**_OPTIONS)(function)
    kernel._cache = KernelCache(function, _OPTIONS)
    if signature is not None and not numba.config.DISABLE_JIT:
        kernel.compile(signature)
        kernel.disable_compile()
    return kernel


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers, so that their loops still vectorise."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


@cache
def pointer(kernel: Any) -> Any:
    """A kernel with one signature, as another's argument.

    Given the kernel itself, numba looks up its address at each call, for half a millisecond.
    """
    (compiled,) = kernel.overloads.values()
    address = numba.types.CompileResultWAP(compiled)
    address._numba_type_ = numba.types.FunctionType(compiled.signature)
    return address


def load_generated(source: str) -> ModuleType:
    """Import source that we generated, as a module that is named by its hash."""
    name = "rl_rare_generated_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    with _loading:
        if name not in sys.modules:
            module = ModuleType(name)
            code = compile(source, f"<{name}>", "exec")
            sys.modules[name] = module  # numba's cache looks functions up by module
            exec(code, module.__dict__)
        return sys.modules[name]
