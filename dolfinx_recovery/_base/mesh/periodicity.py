"""Tell a mesh whose sides share vertices but not coordinates."""

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities


def is_periodic(mesh: Mesh) -> bool:
    """Whether any vertex has other coordinates in one cell than in another. Collective."""
    index_map, vertices = mesh.topology.index_map(0), cell_entities(mesh, 0)
    if mesh.geometry.index_map().size_global == index_map.size_global:
        return False
    corners = mesh.geometry.x[compat.geometry_dofmap(mesh)[:, : vertices.shape[1]]]
    x = np.zeros((index_map.size_local + index_map.num_ghosts, 3))
    x[vertices] = corners
    Halo(mesh, 0).ghosts(index_map).forward(x)
    sizes = np.abs(corners - corners[:, :1]).max(axis=(1, 2))
    return anywhere(mesh.comm, np.abs(x[vertices] - corners).max(axis=(1, 2)) > 1e-6 * sizes)
