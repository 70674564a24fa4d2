"""A run that must end early: by max_seconds, or by a signal in its estimate."""

import math
import os
import signal
import threading
import time
from types import SimpleNamespace

import pytest
from scipy import stats
from test_passage import RATE, WELL, Mesh
from test_shared_force import springs

import rl_rare
from rl_rare.agents.workers import Workers
from rl_rare.estimates import partial, trace
from rl_rare.estimates.mixture import Mixture
from rl_rare.training import deadline, force_learner

FREE = {
    "variables": ["x"],
    "force": ["0"],
    "start": [0],
    "dt": 0.02,
    "horizon": 1,
    "target": "x > 6",
}
HARDLY_RARE = WELL | {"potential": "1.5*(x^2 - 1)^2", "reach": "x > 0.8", "dt": 0.01}


@pytest.fixture
def step_clock(monkeypatch):
    """A clock that counts paths' steps, a million to the second, so that tests repeat."""
    clock, advance = SimpleNamespace(seconds=0.0), rl_rare.agents.rollouts.rollout.Rollout.advance

    def counted(*arguments, **keys):
        batch, walkers = advance(*arguments, **keys)
        clock.seconds += batch.forces[:, 0].size / 1e6
        return batch, walkers

    monkeypatch.setattr(rl_rare.agents.rollouts.rollout.Rollout, "advance", counted)
    for module in deadline, force_learner:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    return clock


@pytest.mark.parametrize(("keys", "seconds"), [(FREE, 25), (RATE, 12)], ids=["horizon", "rate"])
def test_max_seconds_gives_an_answer_whose_error_bar_holds(keys, seconds, step_clock):
    """The usual runs take several times as long, and this error bar hundreds of times."""
    system, asked = rl_rare.define_system(**keys), {"stderr": 1e-4}
    result = rl_rare.learn(
        system, max_seconds=seconds, estimate=asked, threads=1, quiet=True
    ).result
    assert 0.7 * seconds < step_clock.seconds < 1.3 * seconds and result.warnings == []
    exact = stats.norm.logsf(6 / math.sqrt(2)) if keys is FREE else Mesh(RATE, -2, 0.8).log_rate(-1)
    value, stderr = getattr(result, result.key), getattr(result, f"{result.key}_stderr")
    assert abs(value - exact) < 3.5 * stderr < 0.1


@pytest.mark.parametrize("keys", [FREE, RATE, HARDLY_RARE], ids=["horizon", "legs", "waiting"])
def test_a_resumed_estimate_goes_on_and_ends_with_the_same_bits(
    keys, tmp_path, monkeypatch, no_report
):
    system, draw, drawn = rl_rare.define_system(**keys), Mixture._chunk, []
    settings = {
        "updates": 40,
        "estimate": {"paths": 30_000, "stderr": 0.05},
        "threads": 1,
        "quiet": True,
    }
    stop_at = math.inf

    def counted(self, *arguments):
        drawn.append(arguments[2])
        if len(drawn) == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        return draw(self, *arguments)

    monkeypatch.setattr(Mixture, "_chunk", counted)
    monkeypatch.setattr(partial, "_SECONDS", -1.0)
    whole, needed = rl_rare.learn(system, **settings).result, len(drawn)
    stop_at = 2 * needed - 4
    with pytest.raises(KeyboardInterrupt):
        rl_rare.learn(system, out=tmp_path / "run", **settings)
    resumed = rl_rare.resume(tmp_path / "run", threads=1, quiet=True).result
    assert len(drawn) - stop_at <= needed - 8
    assert vars(resumed) | {"train_seconds": 0} == vars(whole) | {"train_seconds": 0}


@pytest.mark.parametrize(
    ("make", "estimate"),
    [
        (lambda: rl_rare.builtin_system("ring_overdamped"), {"steps": 4e5}),
        (lambda: springs(4), {"steps": 1e5}),
        (lambda: springs(4, horizon=2), {"paths": 512}),
    ],
    ids=["long paths", "cloning", "products"],
)
def test_a_resumed_large_deviation_goes_on_too(make, estimate, tmp_path, monkeypatch, no_report):
    keep, kept, stop_at = partial.PartialSums.keep, [], math.inf
    settings = {"updates": 4, "estimate": estimate, "threads": 1, "quiet": True}

    def counted(self, name, *arguments):
        keep(self, name, *arguments)
        kept.append(name)
        if len(kept) == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(partial.PartialSums, "keep", counted)
    monkeypatch.setattr(partial, "_SECONDS", -1.0)
    monkeypatch.setattr(trace, "_PIECE_STEPS", 20_000)
    whole, needed = rl_rare.learn(make(), **settings).result, len(kept)
    longest = max(kept, key=kept.count)
    saved = kept.count(longest) // 2
    stop_at = needed + kept.index(longest) + saved
    with pytest.raises(KeyboardInterrupt):
        rl_rare.learn(make(), out=tmp_path / "run", **settings)
    resumed = rl_rare.resume(tmp_path / "run", threads=1, quiet=True).result
    assert kept[stop_at:].count(longest) == kept[:needed].count(longest) - saved > 1
    assert vars(resumed) | {"train_seconds": 0} == vars(whole) | {"train_seconds": 0}


def test_threads_give_up_long_work_when_the_run_is_stopped():
    workers, begun, ended = Workers(2), threading.Barrier(2), []

    def endless(number):
        try:
            if begun.wait() == 0:
                time.sleep(0.05)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(3000):
                workers.heed_stop()
                time.sleep(0.01)
        except Exception:
            ended.append(number)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have muted it
    with pytest.raises(KeyboardInterrupt):
        workers.map(endless, [0, 1])
    signal.signal(signal.SIGINT, handler)
    workers.map(abs, [0, 1])
    workers._pool.shutdown()
    assert sorted(ended) == [0, 1]


def test_a_run_says_why_it_trains_for_longer(capsys):
    stages = [{"reward": "guide", "updates": 10}, {"reward": "soft", "updates": 10}]
    training = {"stages": stages, "forces": 1, "max_steps": 1.5e6, "explorer": "heat"}
    rl_rare.learn(rl_rare.define_system(**FREE), training=training, threads=1)
    assert "Training goes on to update 30: " in capsys.readouterr().out
