"""The runs of a comparison, their curves of error against training steps, and the table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rl_rare.api import learn
from rl_rare.cli.keys import EnvKeys
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.system import System
from rl_rare.exact import solve
from rl_rare.jobs.progress import say
from rl_rare.reports.canvas import panels, render
from rl_rare.result import Result
from rl_rare.runs.folder import Folder
from rl_rare.runs.pooling import as_csv
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.own_agent import take_agent

UPDATES = 15, 50, 150, 450
_STEPS_FOR_A_PATH = 1000  # of an estimate in the long-time limit
_LABELS = {"log_prob": "ln p", "log_rate": "ln k", "cgf": "the CGF", "scgf": "the SCGF, as a share"}


@dataclass
class Trial:
    """One run. One that diverged, or gave no estimate, has an infinite error."""

    system: str
    agent: str
    updates: int
    seed: int
    steps: float = math.nan
    error: float = math.inf  # the estimate less the exact answer
    stderr: float = math.inf
    warnings: int = 0


class Comparison:
    """Making one refuses an agent or a system that would fail later."""

    def __init__(
        self, agents: list[str], systems: list[str], updates: list[int], seeds: int, paths: int
    ) -> None:
        self.updates, self.seeds, self.paths = updates, seeds, paths
        self.agents: dict[str, str] = {}  # by the names that are shown
        for label in agents:
            given, own = take_agent({"agent": label})
            name = own.name if own else build(Settings, given).agent
            self.agents[label if name in self.agents else name] = label
        self.systems = {name: _system(name) for name in systems}
        self.exact = {name: _solved(name, system) for name, system in self.systems.items()}
        self.trials: list[Trial] = []

    def run(self, folder: Folder, aim: float, threads: int | None) -> None:
        """The files are written as each curve is finished, so that a stop loses little."""
        say(f"Training steps until the error stays below {aim:g}:")
        for system in self.systems:
            for agent in self.agents:
                self.trials += [
                    self._trial(Trial(system, agent, updates, seed), threads)
                    for updates in self.updates
                    for seed in range(self.seeds)
                ]
                say(f"  {system:<18} {agent:<18} {_in_words(*self.curve(system, agent), aim)}")
                folder.write_text("compare.csv", as_csv(list(map(asdict, self.trials))))
                with folder.writing("compare.png") as file:
                    file.write(render(lambda figure: self._draw(figure, aim)))

    def _trial(self, trial: Trial, threads: int | None) -> Trial:
        system, exact = self.systems[trial.system], self.exact[trial.system]
        keys: dict[str, Any] = {"training": {"forces": 1}, "estimate": {"paths": self.paths}}
        if system.steps:  # so that every agent learns from nothing
            keys["training"]["explorer"] = "heat"
        if (key := str(exact.key)) == "scgf":  # our own default there learns without batches
            steps = self.paths * _STEPS_FOR_A_PATH
            keys = {"training": {"rule": "gradient"}, "estimate": {"steps": steps}}
        keys |= {"agent": self.agents[trial.agent], "updates": trial.updates, "seed": trial.seed}
        try:
            result = learn(system, quiet=True, threads=threads, **keys).result
        except DivergenceError:
            return trial
        assert result is not None
        trial.steps, trial.warnings = result.env_steps or 0, len(result.warnings)
        if (estimate := getattr(result, key)) is not None:
            unit = abs(exact.scgf or 1.0)
            trial.error = (estimate - getattr(exact, key)) / unit
            trial.stderr = getattr(result, f"{key}_stderr") / unit
        return trial

    def curve(self, system: str, agent: str) -> tuple[Array, Array]:
        """The mean steps and the error at each length of training.

        The error is the root mean square over the seeds. A few seeds can be right by luck, so it
        is never taken to be less than their own error bars.
        """
        own = [t for t in self.trials if (t.system, t.agent) == (system, agent)]
        numbers = np.reshape([(t.steps, t.error, t.stderr) for t in own], (-1, self.seeds, 3))
        steps = np.ma.masked_invalid(numbers[..., 0]).mean(1).filled(math.nan)
        return steps, np.sqrt(np.square(numbers[..., 1:]).mean(1).max(1))

    def _draw(self, figure: Figure, aim: float) -> None:
        begun = list(dict.fromkeys(trial.system for trial in self.trials))
        columns = 2 if len(begun) in (1, 2, 4) else 3
        for axes, system in zip(panels(figure, len(begun), columns, 3.0), begun, strict=True):
            for agent in self.agents:
                axes.plot(*self.curve(system, agent), "o-", label=agent.replace("$", r"\$"))
            axes.axhline(aim, color="black", linestyle="--", linewidth=0.8)
            axes.set_title(system, parse_math=False)
            axes.set(xlabel="training steps", yscale="log")
            axes.set_ylabel(f"error of {_LABELS[str(self.exact[system].key)]}")
            if any(t.system == system and t.steps > 0 for t in self.trials):
                axes.set_xscale("log")
                low, high = np.log10(axes.get_xlim())
                axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
                axes.tick_params(which="minor", labelbottom=False)  # whose labels would overlap
        labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(*labels, loc="outside lower center", ncols=len(self.agents))


def steps_to_reach(steps: Sequence[float], errors: Sequence[float], aim: float) -> float | None:
    """Where the curve, straight between its points on log axes, last falls below the aim."""
    above = [k for k, error in enumerate(errors) if not error <= aim]
    if not above:
        return steps[0]
    if (k := above[-1]) == len(errors) - 1:
        return None
    if not math.isfinite(errors[k] + steps[k]) or not errors[k + 1]:
        return steps[k + 1]
    share = math.log(errors[k] / aim) / math.log(errors[k] / errors[k + 1])
    return float(steps[k] * (steps[k + 1] / steps[k]) ** share)


def _in_words(steps: Array, errors: Array, aim: float) -> str:
    needed = steps_to_reach(steps.tolist(), errors.tolist(), aim)
    reached = "not reached" if needed is None else f"{needed:.2g}"
    last = f"is {errors[-1]:.2g}" if np.isfinite(errors[-1]) else "is unknown, since a run failed"
    return f"{'at most ' * bool((errors <= aim).all()) + reached:<16} (the last error {last})"


def _system(name: str) -> System:
    is_file = name.lower().endswith((".yaml", ".yml"))
    return build(EnvKeys, {"file" if is_file else "name": name}).system()


def _solved(name: str, system: System) -> Result:
    try:
        exact = solve(system)
    except InputError as error:
        raise InputError(f"{name} has no exact answer to compare with. {error}") from None
    if exact.key is None:
        raise InputError(f"{name} has no exact answer to compare with. {' '.join(exact.warnings)}")
    for warning in exact.warnings:
        say(f"Warning: the exact answer of {name} is doubtful. {warning}")
    return exact
