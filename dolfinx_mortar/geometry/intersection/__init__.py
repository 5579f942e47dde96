"""Intersections of cells and of facets, and quadrature on them."""
