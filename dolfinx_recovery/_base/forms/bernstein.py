"""Bernstein coefficients of polynomials, whose convex hull holds all their values on a cell."""

import functools
import itertools
import math
from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference

HIGHEST = 12  # above this degree the conversion to Bernstein's basis loses too many digits


@dataclass(frozen=True)
class Controls:
    """Sample points, and the matrix from the samples to Bernstein coefficients, unless they are."""

    points: np.ndarray
    conversion: np.ndarray | None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The coefficients, from samples of shape ``(cells, points, components)``."""
        return samples if self.conversion is None else self.conversion @ samples


@functools.cache
def controls_for(cell: CellType, degree: int, tighten: int = 2) -> Controls:
    """For a degree up to `HIGHEST`. It is raised by the factor ``tighten``, to narrow the hull."""
    corners = basix.geometry(cell)
    if degree <= 1:
        return Controls(corners if degree else corners.mean(axis=0, keepdims=True), None)
    element, raised = reference.lagrange(cell, degree), min(tighten * degree, HIGHEST)
    nodes = reference.lagrange(cell, raised).points
    values = element.tabulate(0, nodes)[0, :, :, 0]
    return Controls(element.points, np.linalg.solve(_bernstein(cell, raised, nodes), values))


def _bernstein(cell: CellType, degree: int, points: np.ndarray) -> np.ndarray:
    dim = points.shape[1]
    powers = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
    factorials = np.array([math.factorial(n) for n in range(degree + 1)], dtype=float)
    if len(basix.geometry(cell)) == dim + 1:
        powers = powers[powers.sum(axis=1) <= degree]
        rest, others, count = degree - powers.sum(1)[:, None], 1 - points.sum(1)[:, None], 1
    else:
        rest, others, count = degree - powers, 1 - points, dim
    powers, points = np.hstack([powers, rest]), np.hstack([points, others])
    scales = factorials[degree] ** count / factorials[powers].prod(axis=1)
    return scales * (points[:, None] ** powers).prod(axis=2)
