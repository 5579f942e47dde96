"""Reading assemblies from mesh files."""
