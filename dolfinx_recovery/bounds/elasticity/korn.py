"""Korn's and the trace inequality on convex sets, as docs/elasticity.md derives them.

Both bound a displacement, less its best rigid motion, by the *stretch* ``N``: with ``K - K`` the
differences of the set's points, ``N^2`` is the integral of ``(z . strain z)^2`` over those, divided
by the set's volume. Displacements are measured in the covariance of the set's points.
"""

import functools
import math

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.equilibration.stress.compliance import Compliances, unpacking
from dolfinx_recovery.equilibration.stress.split_element import mandel, split_cell


def korn_constant(dim: int) -> float:
    """The displacement's norm is at most this times that of the stretch."""
    return (2 * (dim + 3)) ** -0.5


def _outflow(dim: int, reach: float) -> float:
    """What the divergence theorem gives, if ``reach^2 - 1`` bounds the points' squared norms."""
    inside = reach * korn_constant(dim)
    return (dim + 2) * inside**2 + 2 * inside


def trace_constant(dim: int) -> float:
    """On a simplex, the facets' mean squares add up to at most its square times the stretch's."""
    return math.sqrt((dim + 3) / dim * _outflow(dim, dim + 1))


@functools.cache
def stretches(cell: CellType) -> np.ndarray:
    """The matrix of ``N^2``, for strains in a simplex's regular frame."""
    split, rule = split_cell(cell), reference.quadrature(cell, 4)
    dim, weights = split.dim, rule.weights / basix.cell.volume(cell)
    points = rule.points @ np.linalg.inv(split.frame).T
    chords = points[:, None] - points
    squares = np.einsum("pqi,sij,pqj->pqs", chords, mandel(dim), chords)
    # A simplex and its shift by z share (1 - |z|)^dim of it, in the norm whose ball is K - K.
    means = np.einsum("p,q,pqs,pqt->st", weights, weights, squares, squares)
    return math.comb(2 * dim + 4, dim) * means


class CellConstants:
    """The two inequalities on each owned cell, in the mesh's axes and against its strain energy.

    Attributes:
        narrowness: At least one over the least variance of the cell's points in any direction.
        inside: The displacement's norm on the reference cell is at most this times the energy's.
        outside: The same for its norm on the reference cell's facets, each as the reference facet.
    """

    def __init__(self, cell: CellType, cells: Compliances) -> None:
        split = split_cell(cell)
        dim, to_regular = split.dim, np.linalg.inv(split.frame)
        self.narrowness = _frobenius(cells.shapes, to_regular.T @ to_regular)
        stretch = np.sqrt(
            self.narrowness * _frobenius(cells.metric, stretches(cell)) / cells.floors
        )
        self.inside = korn_constant(dim) * stretch
        ratio = basix.cell.volume(split.facet_type) / basix.cell.volume(cell)
        self.outside = trace_constant(dim) * math.sqrt(ratio) * stretch


def box_constants(sides: np.ndarray) -> tuple[float, float]:
    """On a box, the displacement's norms inside and on the boundary, over that of the strain."""
    dim, squares = len(sides), sides**2
    # The matrix of N^2 for normal strains. No eigenvalue for a shear is larger.
    matrix = 2**dim * np.outer(squares, squares) * np.where(np.eye(dim), 1 / 5, 1 / 9)
    stretch = math.sqrt(np.linalg.eigvalsh(matrix)[-1] * 12 / squares.min())
    outside = math.sqrt(3 / sides.min() * _outflow(dim, math.sqrt(1 + 3 * dim)))
    return korn_constant(dim) * stretch, outside * stretch


def _frobenius(triangles: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Frobenius' norm of ``weight^(1/2) matrix weight^(1/2)``, which bounds its eigenvalues."""
    root = np.linalg.cholesky(weight)
    rotated = root.T @ unpacking(len(weight)) @ root
    entries = triangles @ np.einsum("wij,sij->ws", rotated, mandel(len(weight)))
    return np.sqrt(np.einsum("cs,cs->c", entries, entries))
