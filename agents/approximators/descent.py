"""Plain gradient descent. torch's own imports its compiler, which adds a second to every run."""

from __future__ import annotations

from typing import Any

import torch


class Descent:
    """What an agent uses of `torch.optim.SGD` with no options, and with the same bits."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        self.param_groups = groups

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    parameter.add_(parameter.grad, alpha=-group["lr"])

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """It remembers nothing, since the agent sets the rates at every step."""
