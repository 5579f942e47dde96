"""The solver of the condensed system for each `method`."""
