"""The dofs or nodes that lie on mesh entities, and the entities that a set of them covers."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.mesh.halo import Halo, cell_entities
from dolfinx_recovery._base.mesh.patches import pairs_where


class Closures:
    """Links sets of entities with sets of dofs, as flags that agree across ranks. Collective.

    Args:
        halo: Of the mesh.
        element: A scalar Basix element.
        dofs: Its dofs in each cell, ghost cells included.
        index_map: Their index map.
    """

    def __init__(self, halo: Halo, element: Any, dofs: np.ndarray, index_map: Any) -> None:
        self.halo, self.mesh, self.element, self.dofs = halo, halo.mesh, element, dofs
        self.star = halo.ghosts(index_map)
        self.count = self.star.roots + self.star.leaves

    def of(self, dim: int, entities: np.ndarray) -> np.ndarray:
        """Whether each dof lies on any of these entities, given by indices or flags."""
        flags = np.zeros(count_entities(self.mesh, dim), dtype=bool)
        flags[entities] = True
        cells, local = pairs_where(flags[entities_of_cells(self.mesh, dim)])
        return self.shared(self.dofs[cells[:, None], self._table(dim)[local]])

    def shared(self, dofs: np.ndarray) -> np.ndarray:
        """Whether any rank lists each dof."""
        marks = np.zeros(self.count, dtype=np.int32)
        marks[dofs] = 1
        self.star.share(marks, MPI.MAX)
        return marks > 0

    def counts(self, dim: int, flags: np.ndarray) -> np.ndarray:
        """For each entity, the share of its dofs that are flagged."""
        cells = np.flatnonzero(flags[self.dofs].any(axis=1))
        shares = np.zeros(count_entities(self.mesh, dim))
        found = flags[self.dofs[cells]][:, self._table(dim)].mean(axis=2)
        shares[entities_of_cells(self.mesh, dim)[cells]] = found
        return shares

    def _table(self, dim: int) -> np.ndarray:
        return np.array(self.element.entity_closure_dofs[dim], dtype=np.intp)


def entities_of_cells(mesh: Mesh, dim: int) -> np.ndarray:
    """`cell_entities`, for the cells' own dimension too. Collective."""
    if dim == mesh.topology.dim:
        return np.arange(count_entities(mesh, dim), dtype=np.int32)[:, None]
    return cell_entities(mesh, dim)


def count_entities(mesh: Mesh, dim: int) -> int:
    """The number of entities on this rank, ghosts included. Collective."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    return index_map.size_local + index_map.num_ghosts


def exterior_facets(halo: Halo) -> np.ndarray:
    """Whether each facet on this rank is on the boundary. Collective."""
    mesh, dim = halo.mesh, halo.mesh.topology.dim - 1
    facets = cell_entities(mesh, dim)[: halo.owned].ravel()
    sides = np.bincount(facets, minlength=count_entities(mesh, dim)).astype(np.int32)
    halo.ghosts(mesh.topology.index_map(dim)).share(sides)
    return sides == 1
