"""Points at which to evaluate a coefficient, to enclose all its values on a cell."""

import functools
import itertools
import math
from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference

_HIGHEST = 12  # above this degree the conversion to Bernstein's basis loses too many digits
INSET = 1e-7  # keeps samples on their own side of a jump along a facet


@dataclass(frozen=True)
class Controls:
    """Sample points, and how to get control values from the samples.

    For a polynomial these are its Bernstein coefficients, whose convex hull holds all its values.
    For other data they are the samples themselves.

    Attributes:
        points: Where to sample.
        conversion: The matrix from samples to control values, or ``None`` if they are the same.
        proven: Whether the control values enclose all values.
    """

    points: np.ndarray
    conversion: np.ndarray | None
    proven: bool

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The control values, for samples of shape ``(cells, points, components)``."""
        return samples if self.conversion is None else self.conversion @ samples


@functools.cache
def controls_for(cell: CellType, degree: float, otherwise: int, tighten: int = 2) -> Controls:
    """Controls for data of a degree, which may be infinite.

    Args:
        cell: The reference cell.
        degree: The data's polynomial degree.
        otherwise: The degree of the quadrature rule at whose points other data is sampled.
        tighten: The factor by which Bernstein's degree is raised, to narrow the enclosure.
    """
    corners = basix.geometry(cell)
    centre = corners.mean(axis=0, keepdims=True)
    if degree <= 1:
        return Controls(corners if degree else centre, None, True)
    if degree > _HIGHEST:
        rim = centre + (1 - INSET) * (reference.lagrange(cell, 2).points - centre)
        return Controls(np.vstack([reference.quadrature(cell, otherwise).points, rim]), None, False)
    element, raised = reference.lagrange(cell, int(degree)), min(tighten * int(degree), _HIGHEST)
    nodes = reference.lagrange(cell, raised).points
    values = element.tabulate(0, nodes)[0, :, :, 0]
    return Controls(element.points, np.linalg.solve(_bernstein(cell, raised, nodes), values), True)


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
