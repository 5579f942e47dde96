"""The ratios of the estimated errors to the true one."""

import numpy as np

import dolfinx_mortar as dm

METHODS = ["hierarchical", "bubble", "residual"]


def effectivities(problem, error, degree=1):
    methods = METHODS if degree == 1 else ["residual"]
    return np.array([dm.estimate_error(problem, method).total / error for method in methods])
