"""The bubbles of degree r + 1: the kernel of the moment interpolant onto P_r (Y. Li, eq. 2.10)."""

import functools

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.solvers.cell_system import CellBasis

_TRIANGLE = CellType.triangle


@functools.cache
def bubbles(degree: int) -> np.ndarray:
    """The Lagrange dofs of a cell's bubbles, ``(dofs, bubbles)``, for a deflection of this degree.

    There is one for each edge, and then ``degree - 1`` inner ones. They are dual to those moments
    that P_(r+1) has and P_r lacks. An edge's changes sign with its direction if the degree is even.
    """
    element = reference.lagrange(_TRIANGLE, degree + 1)

    def moments(cell: CellType, highest: int) -> np.ndarray:
        """Against orthonormal polynomials, in order of degree, on each edge or on the cell."""
        rule = reference.quadrature(cell, 2 * degree)
        parts = (
            [rule.points] if cell == _TRIANGLE else reference.onto_facets(_TRIANGLE, rule.points)
        )
        values = np.array([element.tabulate(0, points)[0, :, :, 0] for points in parts])
        return reference.projector(cell, highest, rule) @ values

    edges = moments(CellType.interval, degree - 1)
    inner = moments(_TRIANGLE, degree - 2)[0] if degree > 1 else np.empty((0, element.dim))
    vertices = element.tabulate(0, basix.geometry(_TRIANGLE))[0, :, :, 0]
    old_inner, new_inner = np.split(inner, [len(inner) - (degree - 1)])
    functionals = np.vstack([vertices, *edges[:, :-1], old_inner, edges[:, -1], new_inner])
    return reference.tidy(np.linalg.inv(functionals)[:, -(degree + 2) :])


@functools.cache
def bubble_hessians(degree: int) -> CellBasis:
    """The xx, xy and yy derivatives of the `bubbles` on the reference cell."""
    rule = reference.quadrature(_TRIANGLE, 2 * degree)
    values = reference.lagrange(_TRIANGLE, degree + 1).tabulate(2, rule.points)[3:, :, :, 0]
    table = reference.projector(_TRIANGLE, degree - 1, rule) @ values @ bubbles(degree)
    return CellBasis(reference.tidy(table), inner=degree - 1)
