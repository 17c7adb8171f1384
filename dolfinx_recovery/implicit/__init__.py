"""The implicit estimator of Horváth and Izsák: the error from a Neumann problem on each cell."""

from dolfinx_recovery.implicit.estimator import implicit_estimate

__all__ = ["implicit_estimate"]
