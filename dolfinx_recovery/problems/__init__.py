"""Ready-made problems: UFL forms, and nothing else."""

from dolfinx_recovery.problems.diffusion import Diffusion
from dolfinx_recovery.problems.mixed_diffusion import MixedDiffusion
from dolfinx_recovery.problems.plate import Plate

__all__ = ["Diffusion", "MixedDiffusion", "Plate"]
