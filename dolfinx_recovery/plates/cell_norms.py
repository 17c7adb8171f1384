"""Squared norms on each owned cell: of an expression inside it, and of jumps across its edges."""

from typing import Any

import numpy as np
from basix import CellType

from dolfinx_recovery._base.expressions.sampling import Sampler
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import Numbering
from dolfinx_recovery._base.mesh.triangles import Triangles


def cell_squares(triangles: Triangles, expression: Any, degree: int) -> np.ndarray:
    """The integral of the square, exact for an expression of this degree. Collective."""
    rule, squares = reference.quadrature(CellType.triangle, 2 * degree), 2 * triangles.areas
    for chunk, values in Sampler(triangles.mesh, expression, rule.points).chunks(triangles.cells):
        squares[chunk] *= np.einsum("cpk,cpk->cp", values, values) @ rule.weights
    return squares


def jump_squares(
    triangles: Triangles, facets: Numbering, expression: Any, factors: np.ndarray, degree: int
) -> np.ndarray:
    """The mean square on each edge of the sum, over its cells, of a trace. Collective.

    Args:
        triangles: The cells.
        facets: Their edges.
        expression: What the trace is taken of.
        factors: For each cell and edge, the factor of each component, such as the outward normal.
        degree: The degree of the expression.

    Returns:
        An array of shape ``(cells, 3)``.
    """
    rule = reference.quadrature(CellType.interval, 2 * degree)
    points = reference.on_all_facets(CellType.triangle, rule.points)
    projector = reference.projector(CellType.interval, degree, rule)
    modes = np.empty((len(triangles.cells), 3, degree + 1))
    for chunk, values in Sampler(triangles.mesh, expression, points).chunks(triangles.cells):
        values = values.reshape(len(chunk), 3, len(rule.weights), -1)
        traces = np.einsum("cepk,cek->cep", values, factors[chunk].reshape(len(chunk), 3, -1))
        modes[chunk] = np.tensordot(traces, projector, axes=(2, 1))
    modes[..., 1::2] *= triangles.directions[..., None]

    jumps = np.empty((facets.count, degree + 1))
    for k in range(degree + 1):
        jumps[:, k] = np.bincount(facets.cells.ravel(), modes[..., k].ravel(), facets.count)
    facets.star.share(jumps)
    return np.einsum("fk,fk->f", jumps, jumps)[facets.cells]
