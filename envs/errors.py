"""The two ways in which a run ends early. Each message names the cause and the cure."""

from collections.abc import Sequence


class InputError(ValueError):
    """Input that is refused. The commands exit with status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. The commands exit with status 1."""


class DivergenceError(RunError):
    """A path or a parameter stopped being finite."""

    paths: Sequence[int] = ()  # the places in their batch of those that did, where that is known

    @classmethod
    def at_step(cls, step: int, dt: float) -> "DivergenceError":
        return cls(
            f"A path diverged at step {step} (t = {step * dt:.4g}). Try a smaller env.dt, or a "
            "smaller learning rate (training.force_rate)."
        )
