"""What pushes: a system's fields, given by formulas or by torch functions."""
