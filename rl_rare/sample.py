"""Draw fresh paths with a run's force, and write them with their weights to paths.npz.

  python -m rl_rare.sample run=runs/mine paths=1000

The file holds t (times), x (paths, times, state), log_weight, observable, and hit where the
system has a target. An average over the original dynamics weights each path by exp(log_weight).
Paths that end where they touch a set are padded with NaN, and length counts the times in each. For
a rate they are whole transitions, from their last step in the basin, with their duration.
A molecule's atoms go to paths.dcd, with paths.pdb, and paths.csv gives each path's frames.
Particles also go to paths.xyz, in extended XYZ.
"""

from dataclasses import dataclass
from pathlib import Path

from rl_rare.cli import Command, OpenKeys
from rl_rare.schema import key


@dataclass
class SampleKeys(OpenKeys):
    paths: int = key(1000, "how many", least=1)
    seed: int | None = key(None, "by default the run's own", least=0, most=2**63 - 1)
    out: Path | None = key(None, "a new folder for paths.npz, in place of the run's")
    water: bool = key(True, "for a molecule: false leaves the water out of paths.dcd and paths.pdb")


def sample(keys: SampleKeys) -> None:
    import numpy as np

    from rl_rare.runs.folder import Folder

    run = keys.load()
    with Folder(keys.out).create() if keys.out else keys.folder().reopen() as folder:
        paths = run.sample(keys.paths, keys.seed)
        with folder.writing("paths.npz") as file:
            names = [name for name, v in vars(paths).items() if isinstance(v, np.ndarray)]
            np.savez(file, **{name: getattr(paths, name) for name in names})
        if files := run._learner.write_frames(paths, folder.writing, keys.water):
            print(f"Wrote the frames to {', '.join(files)} in {folder}")
    if run.result is None:
        print("This run is not finished; the paths use its force as last saved.")
    hits = ""
    if paths.hit is not None and paths.duration is None:  # transitions all arrive
        hits = f", of which {paths.hit.sum()} hit the target,"
    print(f"Wrote {len(paths.x)} paths{hits} to {folder.shown / 'paths.npz'}")


main = Command(SampleKeys, sample, __doc__)

if __name__ == "__main__":
    raise SystemExit(main())
