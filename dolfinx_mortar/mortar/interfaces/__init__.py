"""Where the parts touch: boundary facets, ties, and the pairs of facets that overlap."""
