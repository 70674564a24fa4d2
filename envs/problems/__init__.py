"""What is asked: when a path ends, and what it earns."""
