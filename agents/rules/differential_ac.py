"""The long-time actor-critic on batches. The paper's form, on one transition, is `online`."""

from rl_rare.agents.rules.ac import ActorCritic
from rl_rare.agents.rules.policy_gradient import one_step_errors
from rl_rare.envs.arrays import Array


class DifferentialActorCritic(ActorCritic):
    """δₜ = R[t, t + τ] − r̄ τ + V(xₜ₊τ) − V(xₜ), with r̄ the batch's mean one-step error."""

    name = "differential_ac"

    def errors(self, rewards: Array, values: Array, window: float) -> Array:
        mean_reward = self.workers.mean(one_step_errors(rewards, values))
        return super().errors(rewards - mean_reward, values, window)
