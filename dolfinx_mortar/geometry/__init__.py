"""Reference cells, searches and intersections, as kernels on plain arrays."""
