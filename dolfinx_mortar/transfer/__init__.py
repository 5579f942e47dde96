"""Operators between spaces on independent meshes."""
