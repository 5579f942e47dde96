"""The multiplier spaces on the non-mortar sides, and their integrals."""
