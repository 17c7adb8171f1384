"""The map from the reference cell in UFL, without the divisions that an enclosure cannot cancel."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.expressions.symbolic import Expr, substitute
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.geometry import Geometry


class CellMap:
    """The Jacobian ``J`` in the mesh's plane, and what follows from it.

    Attributes:
        volume: ``|det J|``.
    """

    def __init__(self, mesh: Mesh, geometry: Geometry) -> None:
        self.mesh, self._geometry = mesh, geometry
        flat = len(geometry.frame) == geometry.dim
        self._frame = None if flat else ufl.as_matrix(geometry.frame.tolist())
        self.jacobian = self.in_plane(ufl.Jacobian(mesh), both=False)
        self.volume = abs(ufl.det(self.jacobian))

    def in_plane(self, tensor: Expr, both: bool = True) -> Expr:
        """A vector or a matrix in the plane's coordinates. Unless ``both``, its first index."""
        if self._frame is None:
            return tensor
        turned = self._frame.T * tensor
        return turned * self._frame if both and len(tensor.ufl_shape) == 2 else turned

    def covariant(self, vector: Expr) -> Expr:
        """A reference gradient or normal in the mesh's coordinates, times `volume`."""
        mapped = ufl.sign(ufl.det(self.jacobian)) * ufl.cofac(self.jacobian) * vector
        return mapped if self._frame is None else self._frame * mapped

    def on_facets(self, expression: Expr) -> tuple[Expr, Expr, fem.Constant]:
        """An expression of a facet as one of its cell.

        Returns:
            That, the facet's measure over the reference facet's, and the Constant in both that
            must hold the facet's row of `reference.facet_normals`.
        """
        mesh = self.mesh
        outward = fem.Constant(mesh, np.zeros(self._geometry.dim))
        normal = self.covariant(outward)  # Nanson's formula
        density = ufl.sqrt(ufl.dot(normal, normal))
        area = density * basix.cell.volume(reference.facet_type(mesh.basix_cell()))
        replaced = {ufl.FacetNormal(mesh): normal / density, ufl.FacetArea(mesh): area}
        return substitute(expression, replaced), density, outward
