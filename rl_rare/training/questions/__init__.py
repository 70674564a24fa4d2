"""For each kind of problem: what the pilot looks for, when a force will do, and the estimate."""
