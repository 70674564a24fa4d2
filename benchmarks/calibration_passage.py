"""Whether first-passage error bars hold: `python -m benchmarks.calibration_passage`.

It takes the options of `benchmarks.calibration`, and holds its systems to the same figures.
"""

from benchmarks import calibration
from benchmarks.catalogue import first_passage_cases

if __name__ == "__main__":
    known = first_passage_cases()
    systems = [name for name in known if name.startswith(("rate_", "passage_"))]
    raise SystemExit(calibration.main(known, systems, __doc__))
