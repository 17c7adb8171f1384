"""Ready-made problems: UFL forms, and nothing else."""

from dolfinx_recovery._base.aliases import aliases as _aliases
from dolfinx_recovery.problems.diffusion import Diffusion
from dolfinx_recovery.problems.mixed_diffusion import MixedDiffusion

__all__ = ["Diffusion", "MixedDiffusion", "Plate"]
__getattr__ = _aliases(__name__, ["Plate"])
