"""Monte Carlo returns with a value baseline in the long-time limit."""

from rl_rare.agents.rules.differential_mcr import DifferentialReturns
from rl_rare.envs.arrays import Array


class DifferentialValueBaseline(DifferentialReturns):
    """δₜ = R[t, t + τ] − r̄ τ − V(xₜ)."""

    name, learns_value = "differential_mcvb", True

    def baseline(self, values: Array) -> Array | float:
        return values[:-1]
