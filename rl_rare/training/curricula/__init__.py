"""What a gradient rule is shown at each update: which walkers, how hot, and with what reward."""
