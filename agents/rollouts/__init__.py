"""The sampler: two ways to advance walkers that give the same batch, and their branching."""
