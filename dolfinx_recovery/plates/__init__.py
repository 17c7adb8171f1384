"""The recovered deflection and the error estimators of Kirchhoff plates."""

from dolfinx_recovery.plates.deflection import recover_deflection
from dolfinx_recovery.plates.estimators import plate_estimate

__all__ = ["plate_estimate", "recover_deflection"]
