"""Write a run's or a scan's report.html again, from its checkpoint.

  python -m rl_rare.report run=runs/mine

The report is one file that works offline. A run that has not finished gets one too, without an
estimate.
"""

from rl_rare.cli import Command, OpenKeys


def report(keys: OpenKeys) -> None:
    with keys.folder().reopen() as folder:
        from rl_rare.reports.run import write_run_report
        from rl_rare.runs.checkpoint import load_checkpoint
        from rl_rare.scans.record import ScanRecord
        from rl_rare.scans.report import write_scan_report

        if load_checkpoint(folder)["kind"] == "scan":
            write_scan_report(folder, ScanRecord.load(folder))
        else:
            write_run_report(keys.load())
    print(f"Wrote {folder.shown / 'report.html'}")


main = Command(OpenKeys, report, __doc__)

if __name__ == "__main__":
    raise SystemExit(main())
