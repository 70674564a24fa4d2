"""A whole curve, over s or a number in the system: one learner after another."""
