"""Everything a user can set about a run. None means "choose it from the system"."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from rl_rare.schema import key

MOLECULE_KEYS = (
    *(
        "updates",
        "max_seconds",
        "seed",
        "threads",
        "platform",
        "precision",
        "gpus",
        "training.max_steps",
    ),
    *("estimate.paths", "estimate.stderr", "estimate.population"),
)


@dataclass
class Stage:
    """One part of a finite-time curriculum."""

    # A hit is worth 0, and a miss by d is worth −strength d (guide) or −penalty − strength d
    # (soft); in sharp the penalty climbs to the system's −s. quadratic is the paper's
    # −strength |x − guide|², and exact the system's own −s O, every stage's if there is no target.
    reward: str = key(
        "soft", "the final reward", choices=("guide", "soft", "sharp", "quadratic", "exact")
    )
    updates: int = key(500, "the stage's length", least=0)
    strength: float | None = key(None, "of the guide", least=0)
    penalty: float | None = key(None, "the cost of a miss", least=0)
    window: float | None = key(None, "the actor-critic's τ", above=0)
    force_rate: float | None = key(None, "the force's learning rate", least=0)
    value_rate: float | None = key(None, "the value function's learning rate", least=0)
    decay: float | None = key(None, "the updates after which the rates have halved", above=0)


@dataclass
class Basis:
    """The shape of the force and the value function."""

    box: list[list[float]] | None = key(None, "[low, high] for each state variable")
    knots: list[int] | None = key(None, "basis functions along each state variable", least=1)
    time_knots: int | None = key(None, "basis functions along time", least=1)
    families: list[list[float]] | None = key(
        None, "Gaussians only: [low, high, count] runs that replace the even grid of a 1-D system"
    )
    time_width: float | None = key(
        None, "Gaussians only: σ in time, as a share of the spacing", above=0
    )
    bins: bool | None = key(None, "bins in place of splines along variables that are not periodic")
    hidden: list[int] | None = key(None, "widths of the mlp's layers", least=1, most=4096)
    directions: bool | None = key(
        None, "find the combinations that matter, and learn along them alone"
    )


@dataclass
class Training:
    paths: int | None = key(None, "paths in one batch", least=1)
    forces: int | None = key(None, "forces trained from different starts", least=1)
    explorer: str | None = key(None, "what finds a horizon's routes", choices=("cells", "heat"))
    heat: float | None = key(
        None, "kT of the first stage's start, as a multiple of the system's", least=1, most=10**6
    )
    window: float | None = key(None, "the actor-critic's τ, in the system's units of time", above=0)
    force_rate: float | None = key(None, "the force's learning rate", least=0)
    value_rate: float | None = key(None, "the value function's learning rate", least=0)
    strength: float | None = key(None, "the strength of the guide", least=0)
    max_steps: float | None = key(
        None, "the cap on training steps when `updates` is not given", above=0
    )
    optimizer: str | None = key(None, "a class in torch.optim, such as Adam")
    optimizer_options: dict[str, Any] = field(
        default_factory=dict, metadata={"help": "its arguments, such as {momentum:0.9}"}
    )
    per_visit: bool | None = key(None, "divide a grid's gradient by each function's visits")
    stages: list[Stage] | None = key(
        None, "the curriculum, such as [{reward:guide,updates:200},{reward:soft,updates:800}]"
    )
    rule: str | None = key(
        None,
        "long-time only: how an update is made; online is the paper's, of one transition",
        choices=("least_squares", "gradient", "online"),
    )
    steps: int | None = key(None, "with no horizon: steps of each path in one update", least=1)
    reward_rate: list[float] | None = key(
        None, "rule=online only: the mean reward's learning rate, [first, last]", least=0
    )


@dataclass
class Estimate:
    paths: int | None = key(None, "fresh paths drawn after training", least=1)
    steps: float | None = key(None, "long-time only: steps of all those paths together", above=0)
    stderr: float | None = key(
        None,
        "the standard error to aim at, without `estimate.paths`; a wide one shortens training",
        above=0,
    )
    population: int | None = key(
        None, "walkers that branch together on the value; 1 is no branching", least=1, most=2**16
    )
    continuum: bool = key(False, "also estimate the limit dt → 0")


@dataclass
class Settings:
    agent: str = key(
        "ac",
        "the learning rule, which is your own module:Class or one of",
        choices=("mcr", "mcvb", "ac", "differential_ac"),
        or_with=":",
    )
    approximator: str = key(
        "auto",
        "the form of the force",
        choices=("auto", "spline", "gaussian", "fourier", "mlp", "pairs"),
    )
    preset: str = key(
        "default",
        "aim at the best estimate, the highest return or the paper's settings",
        choices=("default", "sharp", "paper"),
    )
    rollout: str = key("auto", "how paths are made", choices=("auto", "compiled", "stepped"))
    updates: int | None = key(None, "updates in all; by default as many as are needed", least=0)
    start_from: str | None = key(None, "the folder of a run whose force this one begins with")
    max_seconds: float | None = key(
        None, "give the best answer that fits in about so long", above=0
    )
    seed: int = key(0, "the seed of all the noise", least=0, most=2**63 - 1)
    threads: int | None = key(None, "by default the usable cores, at most 4", least=1, most=1024)
    device: str = key("cpu", "the torch device of an mlp")
    platform: str | None = key(None, "for a molecule: OpenMM's platform; by default the fastest")
    precision: str | None = key(
        None, "for a molecule on a GPU; by default mixed", choices=("single", "mixed", "double")
    )
    gpus: list[int] | None = key(None, "for a molecule: the GPU of each rank, such as [1]", least=0)
    basis: Basis = field(default_factory=Basis)
    training: Training = field(default_factory=Training)
    estimate: Estimate = field(default_factory=Estimate)
