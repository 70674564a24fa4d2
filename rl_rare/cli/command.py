"""A command: typed keys, a --help, and failures turned into a sentence and an exit status.

@dataclass
class ExactKeys(Keys):
    env: EnvKeys = field(default_factory=EnvKeys)
    points: int = key(200, "grid points along each axis", least=8)

def solve(keys: ExactKeys) -> None:
    from rl_rare.exact import ...  # heavy imports go here, so that --help is quick

main = Command(ExactKeys, solve, __doc__)

if __name__ == "__main__":
    raise SystemExit(main())
"""

from __future__ import annotations

import dataclasses
import gc
import io
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import Generic

from rl_rare import __version__
from rl_rare.cli.overrides import SomeKeys, make_keys, read_options
from rl_rare.cli.status import exit_status
from rl_rare.envs.errors import InputError
from rl_rare.jobs.progress import say
from rl_rare.schema import leaves

_SWEEP_FLAGS = ("-m", "--multirun")
# New objects between two searches for garbage. At Python's 700, importing torch and compiling
# spend a second in searching through objects that are all in use.
_NEW_OBJECTS = 50_000


@dataclasses.dataclass
class Command(Generic[SomeKeys]):
    """Call it with the arguments (by default the process's own) to get the exit status."""

    keys: type[SomeKeys]
    action: Callable[[SomeKeys], object]
    about: str | None  # the top of --help: what the command does, and examples
    sweeps: bool = False  # whether -m is allowed; the keys must then be RunKeys

    def __call__(self, argv: Sequence[str] | None = None) -> int:
        if argv is None:  # the process is ours
            gc.set_threshold(_NEW_OBJECTS)
        if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has ± or θ
        return exit_status(lambda: self._run(sys.argv[1:] if argv is None else argv))

    def _run(self, words: Sequence[str]) -> None:
        if "--help" in words or "-h" in words:
            say(self.help())
        elif "--version" in words:
            print(f"rl_rare {__version__}")
        elif any(flag in words for flag in _SWEEP_FLAGS):
            if not self.sweeps:
                raise InputError("This command does not run sweeps. Leave out -m.")
            from rl_rare.cli.sweep import run_sweep

            run_sweep(self.keys, self.action, [word for word in words if word not in _SWEEP_FLAGS])
        else:
            options = read_options(self.keys, words, sweep=False)
            self.action(make_keys(self.keys, {name: one for name, (one,) in options.items()}))

    def help(self) -> str:
        lines = [(self.about or "").strip(), "", "Keys, given as key=value:"]
        for name, _, field in leaves(self.keys):
            label = name.removesuffix(".name")
            if field.default not in (None, dataclasses.MISSING):
                label += f"={field.default}"
            parts = field.metadata.get("help"), ", ".join(field.metadata.get("choices", ()))
            text = ": ".join(filter(None, parts))
            first, rest = f"  {label:<27} ", " " * 30
            lines += textwrap.wrap(text, 100, initial_indent=first, subsequent_indent=rest) or [
                first
            ]
        lines += ["", "Exit status: 0 finished, 2 input refused, 1 failed, 130 stopped by Ctrl-C."]
        return "\n".join(lines)
