"""Error estimators, marking, the adaptive loop and load balancing."""
