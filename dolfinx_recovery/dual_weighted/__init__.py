"""An estimate of a goal's error for any form, from the residual weighted with a dual solution."""

from dolfinx_recovery.dual_weighted.estimator import dual_weighted_estimate

__all__ = ["dual_weighted_estimate"]
