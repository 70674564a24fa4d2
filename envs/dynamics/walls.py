"""The walls at the ends of tables and around their unsampled cells.

A step through a wall is not made, and the velocities are reversed. As in Monte Carlo, that keeps
the density of the states, and it needs no stiff force. The weight of the step's noise is unchanged.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rl_rare.envs.dynamics.control import Field


def confined(field: Field, state: Any, new: Any, t: Any, positions: int) -> Any:
    """The field `covered` is 1 where every table has data, and 0 elsewhere."""
    made = field("covered", new, t)
    bounced = np.concatenate([state[:, :positions], -state[:, positions:]], axis=1)
    return made * new + (1 - made) * bounced
