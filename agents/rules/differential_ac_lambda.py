"""The long-time actor-critic on batches, with a window whose edge is soft."""

from rl_rare.agents.rules.ac_lambda import LambdaActorCritic
from rl_rare.agents.rules.differential_ac import DifferentialActorCritic


class DifferentialLambdaActorCritic(DifferentialActorCritic, LambdaActorCritic):
    """δₜ = Σₖ exp(−k/τ) (rₜ₊ₖ − r̄ + Vₜ₊ₖ₊₁ − Vₜ₊ₖ)."""

    name = "differential_ac_lambda"
