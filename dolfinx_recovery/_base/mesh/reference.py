"""Reference cells: quadrature rules, orthonormal polynomials and facets."""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from basix import CellType


@dataclass(frozen=True)
class Rule:
    """A quadrature rule on a reference cell, and the degree to which it is known to be exact."""

    points: np.ndarray
    weights: np.ndarray
    degree: int = -1


@functools.cache
def quadrature(cell: CellType, degree: int) -> Rule:
    """Basix's default rule of this degree, or another of its rules if that has negative weights."""
    points, weights = basix.make_quadrature(cell, degree)
    if weights.min() <= 0:
        points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.xiao_gimbutas)
    return Rule(points, weights, degree)


def orthonormal(cell: CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """An orthonormal basis of P_degree or Q_degree, ``(modes, points)``. Mode 0 is constant."""
    points = np.ascontiguousarray(points)
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)


def projector(cell: CellType, degree: int, rule: Rule) -> np.ndarray:
    """The matrix from values at a rule's points to coefficients in the `orthonormal` basis."""
    return np.ascontiguousarray(orthonormal(cell, degree, rule.points) * rule.weights)


@functools.cache
def lagrange(cell: CellType, degree: int) -> Any:
    """The Basix element that DOLFINx means by ``("Lagrange", degree)``."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def expand(element: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """An element's basis functions and their derivatives, in the `orthonormal` basis.

    Returns:
        Arrays of shape ``(components, modes, dofs)`` and ``(dim, components, modes, dofs)``.
    """
    rule = quadrature(element.cell_type, degree + element.embedded_superdegree)
    values = element.tabulate(1, rule.points).transpose(0, 3, 1, 2)
    coefficients = tidy(projector(element.cell_type, degree, rule) @ values)
    return coefficients[0], coefficients[1:]


def tidy(table: np.ndarray) -> np.ndarray:
    """A contiguous table in which entries that are rounding errors are zero."""
    noise = np.abs(table) < 1e-14 * np.abs(table).max(initial=0)
    return np.ascontiguousarray(np.where(noise, 0.0, table))


def is_simplex(cell: CellType) -> bool:
    """Whether a cell is an interval, a triangle or a tetrahedron."""
    return cell in (CellType.interval, CellType.triangle, CellType.tetrahedron)


def entity_type(cell: CellType, dim: int) -> CellType:
    """The type of a cell's entities of a dimension."""
    return basix.cell.subentity_types(cell)[dim][0]


def facet_type(cell: CellType) -> CellType:
    """The type of a cell's facets."""
    return entity_type(cell, -2)


def onto_entities(cell: CellType, dim: int, points: np.ndarray) -> np.ndarray:
    """Points of a reference entity on each such entity of a cell, ``(entities, points, dim)``."""
    if dim == len(basix.topology(cell)) - 1:
        return points[None]
    corners = basix.geometry(cell)[basix.topology(cell)[dim]]
    return corners[:, :1] + points @ (corners[:, 1 : dim + 1] - corners[:, :1])


def onto_facets(cell: CellType, points: np.ndarray) -> np.ndarray:
    """Points of the reference facet on each facet of a cell, ``(facets, points, dim)``."""
    return onto_entities(cell, points.shape[1], points)


def on_all_facets(cell: CellType, points: np.ndarray) -> np.ndarray:
    """`onto_facets`, as one list of points."""
    placed = onto_facets(cell, points)
    return placed.reshape(-1, placed.shape[2])


@functools.cache
def facet_normals(cell: CellType) -> np.ndarray:
    """Outward normals, each as long as its facet is larger than the reference facet."""
    scales = basix.cell.facet_jacobians(cell)
    sizes = np.sqrt(np.linalg.det(scales.transpose(0, 2, 1) @ scales))
    return np.ascontiguousarray(basix.cell.facet_outward_normals(cell) * sizes[:, None])


def trace_constant(cell: CellType) -> float:
    """The square of ``T`` over ``rho`` in step 3 of docs/proof.md."""
    ways = len(basix.topology(cell)) - 1 if is_simplex(cell) else 1
    ratio = basix.cell.volume(facet_type(cell)) / basix.cell.volume(cell)
    return ratio / np.pi * (1 / np.pi + 2 / ways)
