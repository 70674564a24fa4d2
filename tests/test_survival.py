"""Runs that are stopped, killed, moved, extended, or short of disk."""

import errno
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest
import tiny
import torch
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator

import rl_rare
from rl_rare import sample, train
from rl_rare.runs.checkpoint import FORMAT, save_checkpoint
from rl_rare.runs.folder import Folder
from rl_rare.training.force_learner import ForceLearner

pytestmark = pytest.mark.usefixtures("no_report")


class Killed(BaseException):
    """Like SIGKILL, it gives the run no chance to save."""


def on_call(monkeypatch, owner, name, number, event):
    """Let the event happen at that call of a function, counted from 1."""
    original, calls = getattr(owner, name), itertools.count(1)

    def wrapped(*args, **kwargs):
        if next(calls) == number:
            event()
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, wrapped)


def raising(error):
    def event():
        raise error

    return event


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert train.main(tiny.arguments(folder, f"out={folder / 'run'}")) == 0
    return folder / "run"


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "copy")


@pytest.mark.parametrize(
    ("number", "method", "call"),
    [(signal.SIGINT, "advance", 3), (signal.SIGTERM, "advance", 1), (signal.SIGINT, "estimate", 1)],
)
def test_a_signal_loses_nothing(number, method, call, unbroken, tmp_path, monkeypatch, capsys):
    on_call(monkeypatch, ForceLearner, method, call, lambda: signal.raise_signal(number))
    out, moved = tmp_path / "run", tmp_path / "moved à côté"
    assert train.main(tiny.arguments(tmp_path, f"out={out}")) == 128 + number
    assert f"resume={out}" in capsys.readouterr().err
    assert tiny.state(out)["updates"] == tiny.board_steps(out)["speed/steps_per_second"][-1]
    assert rl_rare.load(out).result is None
    out.rename(moved)
    (tmp_path / "tiny.yaml").unlink()
    assert train.main([f"resume={moved}"]) == 0
    assert tiny.outcome(moved) == tiny.outcome(unbroken)


@pytest.mark.parametrize(
    ("owner", "name", "call"),
    [(ForceLearner, "prepare", 1), (torch, "save", 5), (Folder, "write_json", 1)],
)
def test_a_kill_is_resumed_to_the_same_bits(owner, name, call, unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr("rl_rare.jobs.loop.CHECKPOINT_SECONDS", 0)
    on_call(monkeypatch, owner, name, call, raising(Killed))
    with pytest.raises(Killed):
        train.main(tiny.arguments(tmp_path, f"out={tmp_path / 'run'}"))
    assert train.main([f"resume={tmp_path / 'run'}"]) == 0
    assert tiny.outcome(tmp_path / "run") == tiny.outcome(unbroken)


def test_a_real_process_holds_its_folder_until_it_is_killed(tmp_path, capsys):
    words = tiny.arguments(tmp_path, "updates=400")
    out, whole = tmp_path / "run", tmp_path / "whole"
    with tiny.start(*words, f"out={out}") as process:
        try:
            tiny.wait_for_steps(out, process)
            process.send_signal(signal.SIGSTOP)
            assert train.main([f"resume={out}"]) == train.main([*words, f"out={out}"]) == 2
            assert capsys.readouterr().err.count("Another process") == 2
        finally:
            process.kill()
    assert not (out / "result.json").exists()
    assert train.main([f"resume={out}"]) == train.main([*words, f"out={whole}"]) == 0
    assert tiny.outcome(out) == tiny.outcome(whole)


def test_a_full_disk_keeps_the_last_checkpoint(unbroken, tmp_path, monkeypatch, capsys):
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    on_call(monkeypatch, os, "fsync", 9, raising(full))  # four files a save: the third checkpoint
    out = tmp_path / "run"
    assert train.main(tiny.arguments(tmp_path, f"out={out}")) == 1
    assert "Free some disk space" in capsys.readouterr().err
    assert tiny.state(out)["updates"] == 0 and not list(out.glob("*.partial"))
    assert train.main([f"resume={out}"]) == 0
    assert tiny.outcome(out) == tiny.outcome(unbroken)


def test_a_read_only_folder_is_refused_but_can_be_read(copy, unbroken, monkeypatch, capsys):
    opener = os.open

    def read_only(path, flags, *args, **kwargs):  # permissions would not stop root
        if Path(path).parent == copy and flags & os.O_CREAT:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return opener(path, flags, *args, **kwargs)

    monkeypatch.setattr(os, "open", read_only)
    assert train.main([f"resume={copy}", "updates=80"]) == sample.main([f"run={copy}"]) == 2
    assert capsys.readouterr().err.count("Read-only file system") == 2
    assert sample.main([f"run={copy}", "paths=5", f"out={copy.parent / 'paths'}"]) == 0
    assert tiny.outcome(copy) == tiny.outcome(unbroken)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_only_gets_a_warning(number, copy, monkeypatch, capsys):
    monkeypatch.setattr("fcntl.flock", lambda *_: raising(OSError(number, os.strerror(number)))())
    assert train.main([f"resume={copy}", "updates=61"]) == 0
    assert "cannot be locked" in capsys.readouterr().err and tiny.result(copy)["updates"] == 61
    with Folder(copy / "new").create() as folder:
        assert not list(folder.path.iterdir())


def test_a_program_that_handles_sigterm_keeps_doing_so(unbroken, tmp_path, monkeypatch):
    on_call(monkeypatch, ForceLearner, "advance", 2, lambda: signal.raise_signal(signal.SIGTERM))
    seen = []
    before = signal.signal(signal.SIGTERM, lambda number, frame: seen.append(number))
    try:
        assert train.main(tiny.arguments(tmp_path, f"out={tmp_path / 'run'}")) == 0
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [signal.SIGTERM] and tiny.outcome(tmp_path / "run") == tiny.outcome(unbroken)


@pytest.mark.parametrize(
    ("reader", "read"), [(event_accumulator, "Scalars"), (plugin_event_accumulator, "Tensors")]
)
def test_an_open_tensorboard_follows_a_resumed_run(reader, read, copy):
    board, tag = reader.EventAccumulator(str(copy), {"tensors": 0}), "speed/steps_per_second"
    board.Reload()
    for updates in (70, 80):
        assert train.main([f"resume={copy}", f"updates={updates}"]) == 0
        steps = [event.step for event in getattr(board.Reload(), read)(tag)]
        assert steps == tiny.board_steps(copy)[tag] and steps[-1] == updates


@pytest.mark.parametrize("damage", ["cut off", "one bit"])
def test_a_damaged_checkpoint_is_named_and_its_backup_works(damage, copy, unbroken, capsys):
    file = copy / "checkpoint.pt"
    data = bytearray(file.read_bytes())
    data[data.index(b"IDAT") + 100] ^= 1
    file.write_bytes(data[: len(data) // 2] if damage == "cut off" else data)
    assert train.main([f"resume={copy}"]) == 2
    assert "rename checkpoint.pt.bak" in capsys.readouterr().err
    (copy / "checkpoint.pt.bak").rename(file)
    assert train.main([f"resume={copy}"]) == 0
    assert tiny.outcome(copy) == tiny.outcome(unbroken)


def test_a_newer_format_asks_for_an_upgrade(copy):
    torch.save({"format": FORMAT + 1, "anything": 1}, copy / "checkpoint.pt")
    with pytest.raises(rl_rare.InputError, match="Upgrade"):
        rl_rare.load(copy)


def test_opening_a_run_executes_nothing_from_it(copy):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(copy / "executed"),)

    contents = torch.load(copy / "checkpoint.pt", weights_only=True)
    torch.save(contents | {"chosen": MakesAFolder()}, copy / "checkpoint.pt")
    with pytest.raises(rl_rare.InputError, match="not an rl_rare checkpoint"):
        rl_rare.load(copy)
    assert not (copy / "executed").exists()


def test_an_env_named_in_a_run_is_asked_for_and_not_imported(copy, monkeypatch, capsys):
    monkeypatch.syspath_prepend(copy)
    (copy / "named_in_a_run.py").touch()
    contents = torch.load(copy / "checkpoint.pt", weights_only=True)
    contents["origin"] |= {"env": {"name": "gym", "id": "named_in_a_run:A-v0"}, "definition": None}
    torch.save(contents, copy / "checkpoint.pt")
    assert train.main([f"resume={copy}"]) == sample.main([f"run={copy}"]) == 2
    assert capsys.readouterr().err.count("env.id=named_in_a_run:A-v0") == 2
    assert "named_in_a_run" not in sys.modules


def test_nan_never_reaches_a_checkpoint(copy, unbroken):
    with pytest.raises(rl_rare.RunError, match="diverged"):
        save_checkpoint(Folder(copy), "run", {"learner": [torch.tensor([1.0, torch.nan])]})
    assert tiny.state(copy) == tiny.state(unbroken)


def test_updates_extends_a_run_and_a_new_seed_takes_effect(copy, unbroken, tmp_path):
    other = shutil.copytree(copy, tmp_path / "other")
    assert train.main([f"resume={copy}", "updates=80"]) == 0
    assert train.main([f"resume={other}", "updates=80", "seed=1"]) == 0
    assert tiny.result(copy)["updates"] == tiny.result(other)["updates"] == 80
    assert tiny.state(copy) != tiny.state(other)
    before, after = (tiny.board_steps(f)["speed/steps_per_second"] for f in (unbroken, copy))
    assert after[: len(before)] == before and after == sorted(set(after)) and after[-1] == 80


def test_a_finished_run_is_estimated_again_only_with_a_reason(copy, unbroken):
    assert train.main([f"resume={copy}", "agent=ac"]) == 0
    assert tiny.outcome(copy) == tiny.outcome(unbroken)
    assert train.main([f"resume={copy}", "seed=5"]) == 0
    assert tiny.result(copy)["log_prob"] != tiny.result(unbroken)["log_prob"]
    assert tiny.state(copy) == tiny.state(unbroken)


def test_a_smaller_error_can_be_asked_of_a_finished_run(copy):
    assert train.main([f"resume={copy}", "estimate.paths=null", "estimate.stderr=0.004"]) == 0
    assert 0.003 < tiny.result(copy)["log_prob_stderr"] < 0.005


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("updates=10", "already had 60"),
        ("agent=mcr", "agent cannot change"),
        ("env.kT=2", "env.kT cannot change"),
        ("env=bridge", "not the system"),
    ],
)
def test_resume_refuses_to_become_another_run(word, cause, copy, unbroken, capsys):
    assert train.main([f"resume={copy}", word]) == 2
    assert cause in capsys.readouterr().err
    assert (copy / "checkpoint.pt").read_bytes() == (unbroken / "checkpoint.pt").read_bytes()
