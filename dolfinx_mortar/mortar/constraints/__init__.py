"""Solving the constraints for the non-mortar dofs, and what users see of them."""
