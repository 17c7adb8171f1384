"""Kirchhoff plates: the problem, its law and supports, its deflection and its estimators."""

from dolfinx_recovery.plates.deflection import recover_deflection
from dolfinx_recovery.plates.estimators import plate_estimate
from dolfinx_recovery.plates.problem import Plate

__all__ = ["Plate", "plate_estimate", "recover_deflection"]
