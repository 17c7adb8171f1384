"""Superconvergent gradients, fields, fluxes and moments, from least-squares fits on patches."""

from dolfinx_recovery.recovery.field import recover_field
from dolfinx_recovery.recovery.flux import recover_flux
from dolfinx_recovery.recovery.gradient import GradientRecovery, recover_gradient, recover_hessian
from dolfinx_recovery.recovery.indicators import recovery_estimate
from dolfinx_recovery.recovery.moment import recover_moment

__all__ = [
    "GradientRecovery",
    "recover_field",
    "recover_flux",
    "recover_gradient",
    "recover_hessian",
    "recover_moment",
    "recovery_estimate",
]
