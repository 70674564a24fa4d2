"""The Euler-Maruyama step and its exact weight.

Only arithmetic appears here, so the same lines run on NumPy arrays and torch tensors and, through
SymPy symbols, become the compiled step. The thermal noise enters as a force, `noise_scale * noise`.
"""

from typing import Any


def noise_scale(friction: Any, kT: Any, dt: Any) -> Any:
    """The standard deviation of the thermal force over one step."""
    return (2 * friction * kT / dt) ** 0.5


def overdamped_displacement(total_force: Any, inverse_friction: Any, dt: Any) -> Any:
    return total_force * (inverse_friction * dt)


def inertial_velocity(v: Any, total_force: Any, friction: Any, inverse_mass: Any, dt: Any) -> Any:
    """The new velocity. The position then moves by it times dt."""
    return v + (total_force - friction * v) * (inverse_mass * dt)


def log_weight(shift: Any, noise: Any) -> Any:
    """ln(original / driven density) of one component's step; `shift` is force / noise_scale."""
    return -shift * (shift / 2 + noise)
