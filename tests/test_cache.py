"""Compiled code on disk: it is reused, never stale, and never a reason for a run to fail."""

import errno
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from rl_rare.envs.numerics.jit import load_generated

IMPORT = "from rl_rare.envs.numerics.jit import inline, jit\n"
FILES = {
    "constants": "SCALE = 2\nSHIFT = 10\n",
    "callee": IMPORT + "from kernels.constants import SCALE\n@inline\ndef g(x): return x * SCALE\n",
    "caller": IMPORT + "from kernels import callee, constants\n"
    "@jit\ndef f(x): return callee.g(x) + constants.SHIFT\n",
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "kernels").mkdir()
    for name, source in FILES.items():
        (tmp_path / "kernels" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "rl_rare"


def call(x=1):
    """As a new process would: the value, and whether it had to be compiled."""
    try:
        f = importlib.import_module("kernels.caller").f
        return f(x), bool(f.stats.cache_misses)
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "kernels"]:
            del sys.modules[name]


@pytest.mark.parametrize(
    ("name", "old", "new", "value"),
    [("callee", "x * S", "x + S", 13), ("constants", "2", "5", 15), ("constants", "10", "20", 22)],
)
def test_a_change_in_another_file_is_seen_whatever_its_time_and_size(name, old, new, value, cache):
    assert [call(), call()] == [(12, True), (12, False)]
    file = cache.parents[1] / "kernels" / f"{name}.py"
    before = file.stat()
    file.write_text(FILES[name].replace(old, new))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert call() == (value, True)


@pytest.mark.parametrize("damage", ["empty", "cut off", "one bit"])
def test_a_damaged_file_is_replaced(damage, cache):
    call()
    (file,) = cache.iterdir()
    data = bytearray(file.read_bytes())
    data[len(data) // 4] ^= 1
    file.write_bytes({"empty": b"", "cut off": data[:100], "one bit": data}[damage])
    assert [call(), call()] == [(12, True), (12, False)]


@pytest.mark.parametrize(
    ("method", "number"),
    [("read_bytes", errno.EACCES), ("replace", errno.ENOSPC), ("mkdir", errno.EROFS)],
)
def test_a_cache_that_cannot_be_used_only_costs_time(method, number, cache, monkeypatch):
    def fail(*arguments, **keywords):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(Path, method, fail)
    assert [call(), call()] == [(12, True), (12, True)]
    assert not list(cache.glob("*.partial"))


def test_generated_code_is_cached(cache):
    misses = []
    for _ in range(2):
        module = load_generated(IMPORT + "f = jit(lambda x: x + 1)")
        assert module.f(1) == 2
        misses.append(len(module.f.stats.cache_misses))
        del sys.modules[module.__name__]
    assert misses == [1, 0]


def test_processes_that_start_together_share_the_cache(cache):
    script = "from kernels.caller import f; print(flush=True); input(); f({})"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": cache.parents[1]}
    processes = [
        subprocess.Popen([sys.executable, "-c", script.format(x)], **pipes) for x in (1, 0.25)
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        os.write(process.stdin.fileno(), b"\n")
    for process in processes:
        process.communicate(timeout=60)
    assert [call(1), call(0.25)] == [(12, False), (10.5, False)]
