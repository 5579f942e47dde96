"""Semi-geometric multigrid: coarse levels, the hierarchy, and its use in PETSc's PCMG."""
