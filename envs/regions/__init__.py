"""Finding states inside a region such as a target, and measuring the distance to it."""
