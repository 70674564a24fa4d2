"""Monte Carlo returns with a value baseline."""

from rl_rare.agents.rules.policy_gradient import Agent, Step, sum_to_go
from rl_rare.envs.arrays import Array


class ValueBaseline(Agent):
    """δₜ = R[t, T] − V(xₜ, t)."""

    def errors(self, rewards: Array, values: Array, step: Step) -> Array:
        return sum_to_go(rewards, 1.0) - values[:-1]
