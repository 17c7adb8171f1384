"""Superconvergent gradients, fields, fluxes and moments, from least-squares fits on patches."""

from dolfinx_recovery.recovery.gradient import GradientRecovery, recover_gradient, recover_hessian

__all__ = ["GradientRecovery", "recover_gradient", "recover_hessian"]
