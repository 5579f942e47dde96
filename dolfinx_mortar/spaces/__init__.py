"""Several function spaces in one numbering, with their fields and nodes."""
