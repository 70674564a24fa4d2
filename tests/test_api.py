"""The Python API: no files unless asked, no global state, and code is asked for again."""

import gc
import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tiny
import torch

import rl_rare
from rl_rare.runs.summary import strict, summary


def learn(system=None, **changes):
    system = system or rl_rare.define_system(**tiny.KEYS)
    return rl_rare.learn(system, quiet=True, **tiny.SETTINGS | changes)


def spring(stiffness):
    return rl_rare.define_system(**tiny.KEYS, force=lambda x: -stiffness * x)


def global_state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    streams = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    return handlers, streams, torch.get_num_threads(), torch.get_default_dtype()


def test_every_public_name_is_there():
    assert all(getattr(rl_rare, name).__name__ == name for name in rl_rare.__all__)
    assert not hasattr(rl_rare, "lern")


def test_learning_leaves_no_trace(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.set_num_threads(3)
    try:
        before = global_state()
        run = learn()
        run.sample(4)
        assert global_state() == before
    finally:
        torch.set_num_threads(1)
    assert run.folder is None and not list(tmp_path.iterdir()) and capsys.readouterr().out == ""
    assert abs(run.result.log_prob - tiny.LOG_PROB) < 4 * run.result.log_prob_stderr < 0.5
    assert run.history[-1]["update"] == 60 and run.chosen["training.paths"] == 32


def test_a_run_on_another_thread_with_more_threads_has_the_same_bits():
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(learn, threads=2).result()
    assert other.result.log_prob == learn().result.log_prob != learn(seed=1).result.log_prob


def test_threads_end_with_their_run():
    before = set(threading.enumerate())
    run = learn(threads=2)
    started = set(threading.enumerate()) - before
    del run
    gc.collect()
    for thread in started:
        thread.join(10)
    assert started and not any(thread.is_alive() for thread in started)


def test_a_loaded_run_has_the_same_force(tmp_path, no_report):
    run = learn(out=tmp_path / "run")
    loaded, states = rl_rare.load(tmp_path / "run"), np.linspace(0, 2, 6).reshape(2, 3, 1)
    assert (loaded.result, loaded.history, loaded.chosen) == (run.result, run.history, run.chosen)
    assert run.force(states, 0.5).shape == (2, 3, 1) and run.value(states, 0.5).shape == (2, 3)
    assert run.force([1.0], 0.5)[0] > 0  # toward the target
    np.testing.assert_array_equal(loaded.force(states, 0.5), run.force(states, 0.5))
    np.testing.assert_array_equal(loaded.sample(8, seed=3).x, run.sample(8, seed=3).x)
    with pytest.raises(rl_rare.InputError, match="last axis"):
        run.force([1.0, 2.0])


def test_a_state_outside_its_period_has_the_force_of_its_image():
    keys = {"variables": ["x", "y"], "period": {"x": [0, 8]}, "start": [1, 0], "guide": None}
    run = learn(rl_rare.define_system(**tiny.KEYS | keys | {"target": "3.5 < x < 5"}))
    states = np.array([[2.5, 0.1], [3.0, -0.2]])
    images = states + [[8, 0], [-16, 0]]
    assert (run.force(states, 0.5)[:, 0] > 0).all()
    np.testing.assert_allclose(run.force(images, 0.5), run.force(states, 0.5))
    np.testing.assert_allclose(run.value(images, 0.5), run.value(states, 0.5))
    assert images[0, 0] == 10.5


def test_a_built_in_system_comes_back_with_its_overrides(tmp_path, no_report):
    learn(rl_rare.builtin_system("bridge", dt=0.05, kT=0.5), out=tmp_path / "run", updates=0)
    system = rl_rare.load(tmp_path / "run").task.system
    assert (system.name, system.dt, system.kT, system.builtin) == ("bridge", 0.05, 0.5, True)


def test_python_functions_are_asked_for_again_and_checked(tmp_path, no_report):
    run = learn(spring(0.1), out=tmp_path / "run", updates=10)
    with pytest.raises(rl_rare.InputError, match="pass the system again"):
        rl_rare.load(tmp_path / "run")
    with pytest.raises(rl_rare.InputError, match="its force differs"):
        rl_rare.resume(tmp_path / "run", spring(0.2))
    assert rl_rare.load(tmp_path / "run", spring(0.1)).force([1.0]) == run.force([1.0])


def test_own_modules_are_asked_for_again(tmp_path, no_report):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, fresh = (torch.nn.Linear(2, 1) for _ in range(2))
        other = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Linear(3, 1))
    before = global_state()
    run = learn(force=first, out=tmp_path / "run", updates=4, estimate={"paths": 100})
    assert global_state() == before
    with pytest.raises(rl_rare.InputError, match="your own force module"):
        rl_rare.load(tmp_path / "run")
    with pytest.raises(rl_rare.InputError, match="shape that was trained"):
        rl_rare.load(tmp_path / "run", force=other)
    assert rl_rare.load(tmp_path / "run", force=fresh).force([1.0]) == run.force([1.0])


@pytest.mark.parametrize(
    ("system", "settings", "cure"),
    [
        ("bridge", {}, "builtin_system"),
        ("my_system.yaml", {}, "load_system"),
        (tiny.KEYS, {}, "define_system"),
        (None, {"update": 5}, "'updates'"),
        (None, {"training": {"paths": 1.5}}, "training.paths must be a whole number"),
        (None, {"force": abs}, "torch.nn.Module"),
    ],
)
def test_mistakes_name_their_cure(system, settings, cure):
    with pytest.raises(rl_rare.InputError, match=cure):
        learn(system, **settings)


def test_a_failure_in_plotting_loses_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("rl_rare.reports.run.write_run_report", lambda run: 1 / 0)
    monkeypatch.setattr("rl_rare.envs.gym.render.draw_paths", lambda *args: 1 / 0)
    run = learn(out=tmp_path / "run")
    assert tiny.result(tmp_path / "run")["log_prob"] == run.result.log_prob
    assert "rl_rare.report run=" in capsys.readouterr().err


def test_an_estimate_that_is_not_finite_is_dropped_with_a_warning():
    values = strict(rl_rare.Result(log_prob=-3.0, log_prob_stderr=np.inf, kl=np.float64("nan")))
    assert values["log_prob"] is values["log_prob_stderr"] is values["kl"] is None
    assert "log_prob" in values["warnings"][0]


def test_the_summary_rounds_to_the_error_and_does_not_underflow():
    text = summary(rl_rare.Result(log_prob=-1000.00004, log_prob_stderr=0.0123, warnings=["Few."]))
    assert text.splitlines() == ["ln p = -1000.000 ± 0.012   (p = 5.08e-435)", "Warning: Few."]
