"""Interface detection, multipliers and constraints."""
