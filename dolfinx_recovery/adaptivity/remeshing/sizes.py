"""The cell sizes with which the fewest cells reach an aim."""

import math

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.collective import largest, total
from dolfinx_recovery.adaptivity.marking import owned_values
from dolfinx_recovery.estimate import Estimate, GoalEstimate

# Of a cell's new size over its old one. Beyond these, its indicator predicts too little.
_LEAST, _MOST = 1 / 16, 2


def size_factors(estimate: Estimate, aim: float, most_cells: float = math.inf) -> np.ndarray:
    """For each owned cell, its new size over its present one. Collective.

    Let cell K add e_K to the error, which becomes e_K f^p if its size is scaled by f. Lagrange's
    multiplier for the least sum of f^-d gives f in proportion to e_K^(-1 / (p + d)).

    Args:
        estimate: Without a ``rate``, 1 is assumed.
        aim: The total to reach.
        most_cells: The aim gives way if it needs more cells than this.
    """
    mesh = estimate.indicators.function_space.mesh
    comm, dim = mesh.comm, mesh.topology.dim
    values = owned_values(estimate.indicators)
    if (peak := largest(comm, values)) == 0 or estimate.total == 0:
        return np.full(len(values), float(_MOST))
    shares = (values / peak) ** 2
    shares /= total(comm, shares)
    # Those are shares of an energy error's square, but of a goal's error itself.
    power = 1 if isinstance(estimate, GoalEstimate) else 2
    order = power * (estimate.rate or 1)
    weights = np.maximum(shares, 1e-300) ** (1 / (order + dim))
    scale = (aim / estimate.total) ** (power / order) / total(comm, weights**dim) ** (1 / order)
    scale = max(scale, _LEAST * -largest(comm, -weights, -1))
    while True:
        factors = np.clip(scale / weights, _LEAST, _MOST)
        excess = total(comm, factors**-dim) / most_cells
        if excess <= 1 or total(comm, factors < _MOST) == 0:
            return factors
        scale *= 1.01 * excess ** (1 / dim)


def cell_volumes(mesh: Mesh) -> np.ndarray:
    """The volume of each owned cell, from the Jacobian of its vertices at its centre."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    corners, linear = basix.geometry(cell), basix.create_element(basix.ElementFamily.P, cell, 1)
    slopes = linear.tabulate(1, corners.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    nodes = compat.geometry_dofmap(mesh)[: mesh.topology.index_map(dim).size_local]
    edges = slopes @ mesh.geometry.x[nodes[:, : len(corners)]]
    squares = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    return basix.cell.volume(cell) * np.sqrt(np.maximum(squares, 0))
