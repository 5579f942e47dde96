"""Solvers for one problem that is posed on each of some nested meshes."""
