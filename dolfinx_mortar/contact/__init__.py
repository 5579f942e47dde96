"""Frictionless contact as bounds on the normal displacements of nodes."""
