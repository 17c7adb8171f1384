"""Guaranteed error bounds, superconvergent recovery and adaptivity for DOLFINx."""

from dolfinx_recovery._base import requirements as _requirements  # noqa: F401

# isort: split
from dolfinx_recovery import plot as plot
from dolfinx_recovery.adaptivity import (
    Adaptation,
    Refinement,
    adapt,
    mark,
    refine,
    remesh,
    solve_to_tolerance,
)
from dolfinx_recovery.bounds import (
    GuaranteedEstimator,
    equilibrate,
    goal_estimate,
    guaranteed_estimate,
)
from dolfinx_recovery.bounds.transient.estimator import TransientEstimator
from dolfinx_recovery.estimate import Estimate, GoalEstimate, TransientEstimate
from dolfinx_recovery.implicit import implicit_estimate
from dolfinx_recovery.output import write
from dolfinx_recovery.plates import Plate, plate_estimate, recover_deflection
from dolfinx_recovery.problems import Diffusion, MixedDiffusion
from dolfinx_recovery.recovery import (
    GradientRecovery,
    recover_field,
    recover_flux,
    recover_gradient,
    recover_hessian,
    recover_moment,
    recovery_estimate,
)

__all__ = [
    "Adaptation",
    "Diffusion",
    "Estimate",
    "GoalEstimate",
    "GradientRecovery",
    "GuaranteedEstimator",
    "MixedDiffusion",
    "Plate",
    "Refinement",
    "TransientEstimate",
    "TransientEstimator",
    "adapt",
    "equilibrate",
    "goal_estimate",
    "guaranteed_estimate",
    "implicit_estimate",
    "mark",
    "plate_estimate",
    "recover_deflection",
    "recover_field",
    "recover_flux",
    "recover_gradient",
    "recover_hessian",
    "recover_moment",
    "recovery_estimate",
    "refine",
    "remesh",
    "solve_to_tolerance",
    "write",
]
