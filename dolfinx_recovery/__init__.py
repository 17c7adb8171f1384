"""Guaranteed error bounds, superconvergent recovery and adaptivity for DOLFINx."""

import importlib as _importlib

from dolfinx_recovery._base import requirements as _requirements  # noqa: F401

_HOMES = {
    "adaptivity": "Adaptation Refinement adapt mark refine",
    "equilibration": "GuaranteedEstimator equilibrate goal_estimate guaranteed_estimate",
    "estimate": "Estimate GoalEstimate",
    "implicit": "implicit_estimate",
    "plates": "plate_estimate recover_deflection",
    "problems.diffusion": "Diffusion",
    "problems.mixed_diffusion": "MixedDiffusion",
    "problems.plate": "Plate",
    "recovery": "GradientRecovery recover_field recover_flux recover_gradient recover_hessian "
    "recover_moment recovery_estimate",
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(_importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(name)
