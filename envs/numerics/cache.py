"""The disk cache of compiled code.

numba's own misses changes to a callee in another file, and its index is not safe for two writers.
Here each kernel is one file, named by a hash of all that went into it and written in one rename,
so it cannot go stale. A file that cannot be read or written only costs the time to compile.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """What a numba dispatcher asks before it compiles a signature, and tells afterwards."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            with suppress(OSError):
                data = (folder / name).read_bytes()
                checksum, code = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(code).digest():  # damaged machine code would crash
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses in this process
            return
        name, code = self._file_name(signature, compiled.codegen), dumps(compiled._reduce())
        for folder in _folders():
            partial = folder / f"{uuid.uuid4().hex}.partial"
            with suppress(OSError):
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    partial.write_bytes(hashlib.sha256(code).digest() + code)
                    partial.replace(folder / name)
                    return
                finally:
                    partial.unlink(missing_ok=True)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        arguments = getattr(signature, "args", signature)
        named_tuples = [getattr(argument, "instance_class", None) for argument in arguments]
        package = self._function.__module__.partition(".")[0]
        packages = {package, __name__.partition(".")[0]}
        source = list(_ingredients([self._function, named_tuples], packages, set()))
        build = _VERSIONS, codegen.magic_tuple(), self._options, numba.config.BOUNDSCHECK
        digest = hashlib.sha256(repr((str(signature), source, build)).encode()).hexdigest()
        return f"{self._function.__name__}-{digest[:32]}.nbc"


def _folders() -> list[Path]:
    """In the order in which they are tried."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "rl_rare")]
    folders = [Path(__file__).with_name("__pycache__")]
    with suppress(RuntimeError):  # there is no home folder
        folders.insert(
            0, Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rl_rare")
        )
    return folders


def _ingredients(value: Any, packages: set[str], seen: set[Any]) -> Iterator[Any]:
    """The code and constants that compiling a value draws on, as far as these packages go."""
    if isinstance(
        value, int | float | complex | str | bytes | np.generic | numba.types.Type | None
    ):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple | list | dict):
        yield len(value)
        for item in value.items() if isinstance(value, dict) else value:
            yield from _ingredients(item, packages, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _ingredients(value.co_consts, packages, seen)
    elif isinstance(value := inspect.unwrap(value), FunctionType | type) and value not in seen:
        seen.add(value)
        yield value.__module__, value.__qualname__
        if value.__module__.partition(".")[0] in packages:
            # The whole file counts, for the types and overloads that it registers with numba.
            yield _file_hash(value.__module__)
            if isinstance(value, FunctionType):
                yield from _ingredients(_parts(value), packages, seen)


def _parts(function: FunctionType) -> list[Any]:
    """Its code, and the values of the names in it: globals, and attributes of global modules."""
    names, scopes, used = _names(function.__code__), [function.__globals__], []
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            if not isinstance(value, ModuleType):
                used.append(value)
            elif not any(vars(value) is each for each in scopes):
                scopes.append(vars(value))
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, enclosed, used]


def _names(code: CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


@cache
def _file_hash(module: str) -> str | None:
    """None for generated code, whose module is named by its hash."""
    try:
        return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes()).hexdigest()
    except (OSError, TypeError, KeyError):
        return None
