"""What is proven: bounds on the energy error and on goals, for each family of equations."""

from dolfinx_recovery.bounds.estimator import GuaranteedEstimator, equilibrate, guaranteed_estimate
from dolfinx_recovery.bounds.goals.estimator import goal_estimate

__all__ = ["GuaranteedEstimator", "equilibrate", "goal_estimate", "guaranteed_estimate"]
