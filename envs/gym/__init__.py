"""Our systems as Gymnasium envs, and adapters for other people's envs."""
