"""Ties between parts: interfaces, multipliers, constraints and interface forms."""
