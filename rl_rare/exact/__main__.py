"""Solve a system of up to two state dimensions without sampling, and write result.json.

  python -m rl_rare.exact env=two_channel
  python -m rl_rare.exact env=ring_overdamped env.s=1.3
  python -m rl_rare.exact env=custom env.file=my_system.yaml method=kramers

grid, which auto chooses, gives ln p, a rate or the CGF at the system's dt, or the SCGF as dt -> 0.
spectral and kramers (approximate) are the paper's references for overdamped gradient systems.
The error printed is the solver's own, from refining its grid.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from rl_rare.cli.command import Command
from rl_rare.cli.keys import EnvKeys, Keys
from rl_rare.exact import METHODS, solve
from rl_rare.runs.folder import Folder
from rl_rare.runs.summary import strict, summary
from rl_rare.schema import key


@dataclass
class ExactKeys(Keys):
    env: EnvKeys = field(default_factory=EnvKeys)
    method: str = key("auto", "the solver", choices=METHODS)
    out: Path | None = key(None, "the output folder; by default a new one under runs/")


def solve_and_write(keys: ExactKeys) -> None:
    system = keys.env.system()
    with ExitStack() as held:
        # A folder that was named is checked before the work; a refusal leaves none in runs/.
        folder = held.enter_context(Folder(keys.out).create()) if keys.out else None
        result = solve(system, keys.method)
        print(summary(result))
        folder = folder or held.enter_context(Folder.unused(f"exact-{system.name}").create())
        folder.write_json("result.json", strict(result))
    print(f"Wrote {folder.shown / 'result.json'}")


main = Command(ExactKeys, solve_and_write, __doc__)

if __name__ == "__main__":
    raise SystemExit(main())
