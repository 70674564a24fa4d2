"""The Gymnasium ids of the built-in systems. Registering them imports nothing heavy."""

import gymnasium

from rl_rare.envs.models import NAMES


def register() -> None:
    for name in NAMES:
        env_id = "rl_rare/" + name.title().replace("_", "") + "-v0"
        if env_id not in gymnasium.registry:
            gymnasium.register(
                env_id,
                entry_point="rl_rare.envs.gym.env:DiffusionEnv",
                vector_entry_point="rl_rare.envs.gym.vector_env:DiffusionVectorEnv",
                kwargs={"system": name},
            )
