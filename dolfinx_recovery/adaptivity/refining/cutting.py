"""Have DOLFINx cut and distribute cells, with a result that does not depend on the partition."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import GhostMode, Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.collective import anywhere, reduce
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery.adaptivity.refining.lineage import Lineage

# DOLFINx cuts each face at its longest edge. Between equal edges of a tetrahedron it chooses by
# vertex numbers, which depend on the partition. No two are equal after this slight linear map.
_SKEW = np.eye(3) + 1e-7 * np.sqrt([[2, 3, 5], [0, 7, 11], [0, 0, 13]])

_SHORTEST = 1024 * np.finfo(float).eps  # of an edge, relative to its coordinates


def cut(mesh: Mesh, edges: np.ndarray, rebalance: bool, exact: bool) -> Lineage:
    """Halve some edges, and as many others as keep the mesh conforming. Collective.

    Args:
        mesh: A mesh of simplices. Its cells are cut as if they were straight.
        edges: The edges to halve.
        rebalance: Whether to partition the result afresh.
        exact: Whether the nodes are free of rounding that depends on the partition.
    """
    source, x, skewed = mesh, mesh.geometry.x, mesh.topology.dim == 3 or not exact
    if skewed:
        # Not a matrix product, whose rounding could depend on where a point is stored.
        source = compat.linear_mesh(mesh, (x[:, :, None] * _SKEW).sum(axis=1))
    elif compat.coordinate_element(mesh).degree > 1:
        source = compat.linear_mesh(mesh, x)
    fine, parent_cells = compat.refine(source, edges, ghost_mode_of(mesh), rebalance)
    fine.name = mesh.name
    lineage = Lineage(mesh, fine, parent_cells)
    if skewed:
        _unskew(lineage)
    return lineage


def is_curved(mesh: Mesh) -> bool:
    """Whether any simplex is not the straight one between its vertices. Collective."""
    try:
        return compat.coordinate_element(mesh).degree > 1 and Geometry(mesh).curved
    except NotImplementedError:  # a bent surface
        return True


def too_small(mesh: Mesh, cells: np.ndarray) -> bool:
    """Whether any of these cells is too close to the rounding of its coordinates. Collective."""
    corners = mesh.topology.dim + 1
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells, :corners].T]
    first, second = np.triu_indices(corners, 1)
    edges = x[first] - x[second]
    squares = np.einsum("ecx,ecx->ec", edges, edges)
    return anywhere(mesh.comm, squares <= _SHORTEST**2 * np.einsum("cx,cx->c", x[0], x[0]))


def ghost_mode_of(mesh: Mesh) -> GhostMode:
    """DOLFINx does not record it. If no two ranks touch, it cannot be seen: ghosts do no harm."""
    counts = [mesh.topology.index_map(dim).num_ghosts for dim in (mesh.topology.dim, 0)]
    cells, vertices = reduce(mesh.comm, counts, MPI.MAX)
    return GhostMode.none if vertices and not cells else GhostMode.shared_facet


def _unskew(lineage: Lineage) -> None:
    """Put each fine node exactly on the vertex or the midpoint that it stands for."""
    x, nodes = lineage.fine.geometry.x, compat.geometry_dofmap(lineage.fine)
    cells = np.empty(len(x), dtype=np.int32)
    cells[nodes] = np.arange(len(nodes), dtype=np.int32)[:, None]
    x[:] = lineage.locate(cells, (x @ np.linalg.inv(_SKEW))[:, None])[1][:, 0]
