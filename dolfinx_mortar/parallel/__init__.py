"""Distributed arrays, graphs and sparse matrices, and the bridge to PETSc."""
