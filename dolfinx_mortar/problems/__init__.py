"""Problem classes in the manner of DOLFINx's."""
