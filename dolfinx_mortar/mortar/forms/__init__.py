"""Integrals over interfaces that users write in UFL."""
