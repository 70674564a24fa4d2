"""Gymnasium envs that are not ours: making them, checking their contract, and adapting them."""
