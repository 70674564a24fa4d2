"""Molecules, which OpenMM steps. Only `engine` imports it."""
