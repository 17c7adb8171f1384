"""A UFL coefficient that is a polynomial on each cell, and needs no DOLFINx space."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh


class CellPolynomial(ufl.Coefficient):
    """A discontinuous Lagrange function, which only translated expressions can evaluate.

    Attributes:
        points: The nodes on the reference cell.
        values: The values there on each owned cell, ``(cells, points, components)``.
    """

    def __init__(self, mesh: Mesh, degree: int, shape: tuple[int, ...] = ()) -> None:
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element(
            "DG", mesh.basix_cell(), degree, lagrange_variant=variant, shape=shape or None
        )
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.points = element.basix_element.points
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self.values = np.zeros((cells, len(self.points), int(np.prod(shape, dtype=int))))
