"""`report.html`: one file for each run or scan, which needs nothing from outside."""
