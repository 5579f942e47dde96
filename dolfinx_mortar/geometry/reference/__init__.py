"""Cells and facets as maps from their reference shapes."""
