"""The polynomial that a cell's values at some points determine, as in a quadrature space."""

from typing import Any

import numpy as np
from basix import CellType
from ufl.algorithms import extract_coefficients

from dolfinx_recovery._base.mesh.reference import orthonormal
from dolfinx_recovery.recovery.arguments import HIGHEST_DEGREE


def determined_degree(cell: CellType, points: np.ndarray) -> int:
    """The highest degree, in each coordinate on boxes, that values at these points determine."""
    for degree in range(HIGHEST_DEGREE):
        modes = orthonormal(cell, degree + 1, points)
        if np.linalg.matrix_rank(modes, 1e-3 * np.linalg.norm(modes, 2)) < len(modes):
            return degree
    return HIGHEST_DEGREE


def extension(cell: CellType, points: np.ndarray, wanted: np.ndarray, most: int) -> np.ndarray:
    """The matrix from values at points to their nearest polynomial's at the wanted ones.

    Its degree is the highest that the points determine, but at ``most`` this.
    """
    degree = min(determined_degree(cell, points), most)
    return orthonormal(cell, degree, wanted).T @ np.linalg.pinv(orthonormal(cell, degree, points).T)


def elements_in(expression: Any) -> list[Any]:
    """The elements of an expression's Functions, with mixed ones taken apart."""
    return [e for f in extract_coefficients(expression) for e in _parts(f.ufl_element())]


def stored_points(expression: Any, name: str) -> np.ndarray | None:
    """The points of an expression's quadrature spaces, which have no values anywhere else."""
    rules = [e.custom_quadrature()[0] for e in elements_in(expression) if e.is_quadrature]
    if any(not np.array_equal(points, rules[0]) for points in rules):
        raise ValueError(
            f"{name} holds Functions with different quadrature points: recover each alone."
        )
    return rules[0] if rules else None


def _parts(element: Any) -> list[Any]:
    if element.is_mixed:
        return [part for each in element.sub_elements for part in _parts(each)]
    return [element]
