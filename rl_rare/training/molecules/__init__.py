"""Training for molecules, whose steps are dear and come from OpenMM."""
