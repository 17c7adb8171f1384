"""The map from the reference cell in UFL, without the divisions that an enclosure cannot cancel."""

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.expressions.symbolic import Expr, substitute
from dolfinx_recovery._base.expressions.translation import ProvenBound, Translator, is_lagrange
from dolfinx_recovery._base.forms import bernstein
from dolfinx_recovery._base.functions import cell_space
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.geometry import Geometry


class CellMap:
    """The Jacobian ``J`` in the mesh's plane, and what follows from it. Making one is collective.

    Attributes:
        volume: ``|det J|``.
        translator: For all expressions of one problem, which have much in common.
    """

    def __init__(self, mesh: Mesh, geometry: Geometry) -> None:
        self.mesh, self._geometry, self.translator = mesh, geometry, Translator(mesh)
        flat = len(geometry.frame) == geometry.dim
        self._frame = None if flat else ufl.as_matrix(geometry.frame.tolist())
        self.jacobian = self.in_plane(ufl.Jacobian(mesh), both=False)
        determinant = ufl.det(self.jacobian)
        self.volume, self._sign = abs(determinant), ufl.sign(determinant)
        self._ends = None if geometry.affine else _hull(mesh, geometry, determinant)
        if self._ends is not None:
            # An enclosure of the determinant is far too wide on a skewed cell, and may hold zero.
            columns = np.sign(self._ends[0]), *np.sort(np.abs(self._ends), axis=0)
            self._sign, floor, ceiling = _on_cells(mesh, columns)
            self.volume = ufl.min_value(ufl.max_value(self._sign * determinant, floor), ceiling)

    def in_plane(self, tensor: Expr, both: bool = True) -> Expr:
        """A vector or a matrix in the plane's coordinates. Unless ``both``, its first index."""
        if self._frame is None:
            return tensor
        turned = self._frame.T * tensor
        return turned * self._frame if both and len(tensor.ufl_shape) == 2 else turned

    def covariant(self, vector: Expr) -> Expr:
        """A reference gradient or normal in the mesh's coordinates, times `volume`."""
        mapped = self._sign * ufl.cofac(self.jacobian) * vector
        return mapped if self._frame is None else self._frame * mapped

    def rule_excess(self, spare: int) -> np.ndarray:
        """For each cell, how many times its rule's value ``int p / volume`` can be, for ``p >= 0``.

        The rule is exact to ``spare`` degrees above that of ``p``. The best polynomial in `volume`
        of degree ``r`` misses the reciprocal by the share ``1 / T_(r+1)``, with Chebyshev's ``T``.
        """
        if self._ends is None:
            return np.full(len(self._geometry.nodes), 1 if self._geometry.affine else np.inf)
        low, high = self._ends
        order = max(spare, 0) // _degree(self._geometry) + 1
        stretch = np.abs(high + low) / np.maximum(high - low, 1e-15 * np.abs(high))
        share = 1 / np.cosh(np.minimum(order * np.arccosh(stretch), 50))
        return (1 + share) / (1 - share)

    def for_enclosure(self, expression: Expr) -> Expr:
        """The expression with `volume` in all that divides by the determinant."""
        if self._geometry.affine:
            return expression
        expression, dim = expand_derivatives(ufl.as_ufl(expression)), self._geometry.dim
        axes = map(ufl.as_vector, np.eye(dim, dtype=int).tolist())
        inverse = ufl.as_tensor([self.covariant(axis) / self.volume for axis in axes])
        changes = {ufl.JacobianInverse(self.mesh): inverse}
        for node in unique_pre_traversal(expression):
            if isinstance(node, classes.Grad):
                (operand,) = node.ufl_operands
                changes[node] = node
                if isinstance(operand, fem.Function) and is_lagrange(operand, self.mesh):
                    slope = classes.ReferenceGrad(classes.ReferenceValue(operand))
                    changes[node] = ufl.dot(slope, inverse)
        return substitute(expression, changes)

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


def _degree(geometry: Geometry) -> int:
    """That of ``det J``, on cells that are not affine."""
    order = geometry.element.degree if geometry.curved else 1
    return geometry.dim * (order - 1) if geometry.simplex else geometry.dim * order - 1


def _hull(mesh: Mesh, geometry: Geometry, determinant: Expr) -> np.ndarray | None:
    """Its least and greatest Bernstein coefficient on each cell, unless any two hold zero."""
    if (degree := _degree(geometry)) > bernstein.HIGHEST:
        return None
    controls = bernstein.controls_for(geometry.cell_type, degree, 1 + (degree <= 3))
    ends = np.empty((2, len(geometry.nodes)))
    cells = np.arange(len(geometry.nodes), dtype=np.int32)
    for rows, samples in Sampler(mesh, determinant, controls.points).chunks(cells):
        coefficients = controls(samples)[:, :, 0]
        ends[:, rows] = coefficients.min(axis=1), coefficients.max(axis=1)
    return None if anywhere(mesh.comm, np.sign(ends).prod(axis=0) <= 0) else ends


def _on_cells(mesh: Mesh, columns: Sequence[np.ndarray]) -> list[ProvenBound]:
    space = cell_space(mesh)
    functions = [ProvenBound(space, dtype=np.float64) for _ in columns]
    for function, values in zip(functions, columns, strict=True):
        function.x.array[space.dofmap.list[: len(values), 0]] = values
    return functions
