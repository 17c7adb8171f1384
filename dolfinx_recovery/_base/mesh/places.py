"""Name a place in the mesh for a message, in the same words on any partition."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.collective import largest, reduce

_TIE = 1e-6  # weights that are this near the largest may differ from it by rounding alone


def place_of(mesh: Mesh, weights: npt.ArrayLike) -> str:
    """The centre of the owned cell with the largest weight, such as ``(0.25, 0.5)``. Collective.

    Args:
        mesh: The mesh.
        weights: A number or a flag for each owned cell. NaN counts as infinite.
    """
    cells = _heaviest(mesh.comm, weights)
    return _first(mesh, mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]].mean(axis=1))


def place_among(mesh: Mesh, points: np.ndarray, weights: npt.ArrayLike | None = None) -> str:
    """Like `place_of`, for each rank's list of points ``(n, 3)``, which may be empty."""
    return _first(mesh, points if weights is None else points[_heaviest(mesh.comm, weights)])


def place_of_dofs(
    space: fem.FunctionSpace, dofs: np.ndarray, weights: npt.ArrayLike | None = None
) -> str:
    """Like `place_among`, for some dofs, or blocks of dofs, of a Lagrange space."""
    return place_among(space.mesh, space.tabulate_dof_coordinates()[dofs], weights)


def _heaviest(comm: MPI.Comm, weights: npt.ArrayLike) -> np.ndarray:
    sizes = np.abs(np.asarray(weights, dtype=float))
    sizes[np.isnan(sizes)] = np.inf
    return np.flatnonzero(sizes >= (1 - _TIE) * largest(comm, sizes))


def _first(mesh: Mesh, points: np.ndarray) -> str:
    """The point with the least x, and of those with the least y, and then z."""
    comm, words = mesh.comm, []
    noise = 1e-13 * largest(comm, np.abs(mesh.geometry.x))
    for axis in range(mesh.geometry.dim):
        column = mesh.geometry.x[:, axis]
        ends = [-points[:, axis].min(initial=np.inf), -column.min(initial=np.inf)]
        least, low, high = reduce(comm, [*ends, column.max(initial=-np.inf)], MPI.MAX) * [-1, -1, 1]
        points = points[points[:, axis] <= least + noise]
        # A mesh far from the origin needs more digits.
        digits = 4 + int(np.log10(max(abs(least) / (high - low), 1))) if high > low else 4
        # Twelve digits first, so that rounding does not decide on which side a last 5 falls.
        words.append(f"{float(f'{least:.12g}'):.{digits}g}" if abs(least) > noise else "0")
    return f"({', '.join(words)})"
