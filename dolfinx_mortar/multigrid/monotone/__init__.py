"""Multigrid for the minimum of a quadratic energy within bounds."""
