"""Integrals of test functions on the target's cells against the source's basis functions."""
