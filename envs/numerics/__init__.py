"""Compiling with numba, elementary functions that vectorise, and counter-based noise."""
