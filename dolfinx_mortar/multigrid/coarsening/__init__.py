"""The sources of coarse levels: lattices, given meshes and nested meshes."""
