"""Training by the paper's Algorithm 2, in which an update is one transition of one path."""

from __future__ import annotations

from dataclasses import dataclass

from rl_rare.agents.rules.online import OnlineActorCritic, Rates, is_compiled
from rl_rare.envs.errors import InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.training.long_time.trainer import Trainer
from rl_rare.training.parts import TRAINING, Parts

_COMPILED_UPDATES, _OTHER_UPDATES = 10**7, 10**5
_ROUNDS = 200  # reports of progress in a run


@dataclass
class Plan:
    planned: int  # updates, over which the mean reward's rate falls
    mean_reward: float


class OnlineTrainer(Trainer):
    """Every rank makes the same updates, since one path cannot be shared."""

    usual_paths, plan_type = 1, Plan
    plan: Plan

    @classmethod
    def check(cls, parts: Parts) -> None:
        training = parts.settings.training
        if (training.paths or 1, training.steps or 1, training.optimizer or "SGD") != (1, 1, "SGD"):
            raise InputError(
                "training.rule=online takes plain gradient steps on one transition of one path. "
                "Leave out training.paths, training.steps and training.optimizer."
            )
        if len(training.reward_rate or ()) != 2:
            raise InputError("training.reward_rate needs two numbers, [first, last].")

    def begin(self, s: float) -> None:
        compiled = is_compiled(self.parts.rollout, self.approximator)
        usual = _COMPILED_UPDATES if compiled else _OTHER_UPDATES
        mean_reward = self.plan.mean_reward if hasattr(self, "plan") else 0.0
        self.plan = Plan(self.settings.updates or usual, mean_reward)

    def stage(self, done: int) -> str:
        return "online"

    def updates_left(self, done: int) -> int:
        return self.plan.planned - done

    def unfinished(self, done: int) -> bool:
        return self.pilot.other_wells and not any(self.task.cells)

    def advance(self, done: int, most: float) -> tuple[int, dict[str, float]]:
        plan, training = self.plan, self.settings.training
        length = max(100, plan.planned // _ROUNDS)
        count = int(min(length - done % length, most))
        first, last = training.reward_rate or (0.0, 0.0)
        schedule = (last, 0.0)
        if done < plan.planned:
            count, schedule = (
                min(count, plan.planned - done),
                (first, (last - first) / plan.planned),
            )
        rates = Rates(training.force_rate or 0.0, training.value_rate or 0.0, *schedule)
        agent = OnlineActorCritic(
            self.parts.rollout, self.approximator, self.s, self.states[:, 0], plan.mean_reward
        )
        key = noise_key(self.settings.seed, TRAINING)
        means = agent.learn(key, range(done, done + count), rates)
        self.states, plan.mean_reward = agent.state[:, None], agent.mean_reward
        self.steps += count
        return count, self.rates(*means, plan.mean_reward)
