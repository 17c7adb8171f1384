"""Find the parts of a boundary that look like a coarse polygon of a curve or a surface."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.mesh.patches import pairs_where
from dolfinx_recovery.adaptivity.refining.closures import count_entities, exterior_facets
from dolfinx_recovery.adaptivity.refining.cutting import is_curved

# Bends between facets, in degrees.
_FINE = 2  # less than this is a fine polygon
_GENTLE = 40  # two in a row are a curve
_SHARP = 55  # three in a row are, and two may be a chamfer. Gmsh gives a circle at least 7 sides


def find_chords(mesh: Mesh) -> MeshTags | None:
    """The flat exterior facets that have a slight bend at each vertex, if any. Collective."""
    dim = mesh.topology.dim
    if dim == 1 or is_curved(mesh):
        return None
    halo, topology = Halo(mesh, 0), basix.topology(mesh.basix_cell())
    facets = cell_entities(mesh, dim - 1)[: halo.owned]
    cells, local = pairs_where(exterior_facets(halo)[facets])
    corners = np.array(topology[dim - 1])[local]
    on_facet = basix.cell.sub_entity_connectivity(mesh.basix_cell())[dim - 1]
    rims = np.array([each[dim - 2] for each in on_facet])[local]
    ridges = cell_entities(mesh, dim - 2)[cells[:, None], rims]
    vertices = cell_entities(mesh, 0)[cells[:, None], corners]

    def summed(entities: np.ndarray, of_dim: int, rows: np.ndarray) -> np.ndarray:
        sums = np.zeros((count_entities(mesh, of_dim), rows.shape[-1]))
        np.add.at(sums, entities, rows)
        halo.ghosts(mesh.topology.index_map(of_dim)).share(sums)
        return sums[entities]

    # Two unit normals add up to the length 2 cos(bend / 2).
    sums = summed(ridges, dim - 2, _normals(mesh, cells, local)[:, None])
    bends = np.degrees(2 * np.arccos(np.minimum(np.linalg.norm(sums, axis=2) / 2, 1)))
    ends = (corners[:, :, None, None] == np.array(topology[dim - 2])[rims][:, None]).any(axis=3)
    slight = (bends[..., None] > _FINE) & (bends[..., None] < [_GENTLE, _SHARP])
    gentle, sharp = (summed(vertices, 0, 1.0 * ends @ slight) > 0).all(axis=1).T
    paired = summed(ridges, dim - 2, 1.0 * sharp[:, None, None])[..., 0] == 2
    chords = facets[cells, local][gentle | (paired & slight[..., 1]).any(axis=1)]
    return meshtags(mesh, dim - 1, np.sort(chords), 1) if anywhere(mesh.comm, len(chords)) else None


def _normals(mesh: Mesh, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
    x = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells, : mesh.topology.dim + 1]]
    outward = basix.cell.facet_outward_normals(mesh.basix_cell())[local]
    normals = (np.linalg.pinv(x[:, 1:] - x[:, :1]) @ outward[:, :, None])[..., 0]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
