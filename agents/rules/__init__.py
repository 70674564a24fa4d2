"""The learning rules, one in each file."""
