"""The bending law of an isotropic plate."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.mesh.reference import quadrature
from dolfinx_recovery.problems.inputs import coefficient


class Material:
    """``moment = D ((1 - nu) curvature + nu tr(curvature) I)``, which is Li's operator M.

    Attributes:
        rigidity: D, in UFL.
        poisson_ratio: nu, in UFL.
    """

    def __init__(self, mesh: Mesh, rigidity: Any, poisson_ratio: Any) -> None:
        self._mesh = mesh
        self.rigidity = coefficient(mesh, rigidity, "rigidity")
        self.poisson_ratio = coefficient(mesh, poisson_ratio, "poisson_ratio")

    def curvature(self, moment: Any) -> Any:
        """The Hessian of the deflection that goes with a moment."""
        mesh, nu = self._mesh, self.poisson_ratio
        in_plane = ufl.Identity(2)
        if mesh.geometry.dim > 2:
            in_plane = ufl.Jacobian(mesh) * ufl.JacobianInverse(mesh)
        return (moment - nu / (1 + nu) * ufl.tr(moment) * in_plane) / (self.rigidity * (1 - nu))

    def cell_means(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The present D and nu on some cells, which must be in range on all ranks. Collective."""
        rule, comm = quadrature(basix.CellType.triangle, 2), self._mesh.comm
        both = ufl.as_vector([self.rigidity, self.poisson_ratio])
        rigidity, nu = Sampler(self._mesh, both, rule.points)(cells).transpose(2, 0, 1)
        if anywhere(comm, ~((rigidity > 0) & (rigidity < np.inf))):
            raise ValueError(
                "rigidity must be positive and finite everywhere. It is E d^3 / (12 (1 - nu^2)) "
                "for a plate of thickness d; leave openings out of the mesh."
            )
        if anywhere(comm, ~((nu > -1) & (nu <= 0.5))):
            raise ValueError("poisson_ratio must be above -1 and at most 0.5 everywhere.")
        return 2 * rigidity @ rule.weights, 2 * nu @ rule.weights
