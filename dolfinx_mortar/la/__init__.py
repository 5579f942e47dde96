"""Distributed matrices and their products, the bridge to PETSc, and the stopping rule."""
