"""The block preconditioner for mixed problems: multigrid on the fields, in PETSc's PCFIELDSPLIT."""


class UnrecognisedError(Exception):
    """The block preconditioner does not apply, for the reason given. Raised on every rank."""
