"""Balanced fluxes: facet moments, their lifting and the curl correction. No bound is in here."""

from dolfinx_recovery._base.aliases import aliases as _aliases

__all__ = ["GuaranteedEstimator", "equilibrate", "goal_estimate", "guaranteed_estimate"]
__getattr__ = _aliases(__name__, __all__)
