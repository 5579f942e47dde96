"""Solvers that keep the multipliers."""
