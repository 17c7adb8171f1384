"""Guaranteed bounds from equilibrated fluxes: moments, flux, curl correction, bound."""

from dolfinx_recovery.equilibration.estimator import (
    GuaranteedEstimator,
    equilibrate,
    guaranteed_estimate,
)
from dolfinx_recovery.equilibration.goal import goal_estimate

__all__ = ["GuaranteedEstimator", "equilibrate", "goal_estimate", "guaranteed_estimate"]
