"""The halo: other ranks' cells near this rank's own, which complete its patches.

DOLFINx's ghost cells do not complete a vertex patch in either ghost mode, so they are not used.
Rows of cell data are the owned cells, in DOLFINx's order, and then the halo cells.
"""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.mesh import patches
from dolfinx_recovery._base.mesh.star import Channel, Star

_NOWHERE = np.empty((0, 2), dtype=np.int32)


@dataclass(frozen=True)
class Numbering:
    """The vertices, facets, nodes or dofs of owned and halo cells.

    DOLFINx's local numbers, owned and ghost, are kept, and the others follow them.

    Attributes:
        cells: The entities of each owned and halo cell.
        star: Links the entities that this rank does not own to their owners.
    """

    cells: np.ndarray
    star: Star

    @property
    def count(self) -> int:
        """The number of entities."""
        return self.star.roots + self.star.leaves


class Halo:
    """The cells of other ranks within ``depth`` layers of vertex neighbours. All is collective.

    Depth 1 completes the patch of each vertex of an owned cell. Depth 0 adds no cell, and serves
    to link shared entities.

    Attributes:
        owned: The number of owned cells.
        size: The number of owned and halo cells.
        layers: The layer of each halo cell, from 1 to ``depth``.
        cells: Links the halo cells to their owners.
    """

    def __init__(self, mesh: Mesh, depth: int = 1) -> None:
        self.mesh, self.comm, self.depth = mesh, mesh.comm, depth
        self.owned = mesh.topology.index_map(mesh.topology.dim).size_local
        self._channel = Channel(self.comm)
        patches.load_kernels(self.comm)
        layers = self._find_layers() if self.comm.size > 1 and depth > 0 else [_NOWHERE]
        self.layers = np.repeat(np.arange(len(layers)) + 1, [len(layer) for layer in layers])
        self.cells = self.link(self.owned, np.concatenate(layers))
        self.size = self.owned + self.cells.leaves

    def link(self, roots: int, addresses: np.ndarray) -> Star:
        """A star with this many roots here, and a leaf for each (rank, index) address."""
        return Star(self._channel, roots, addresses)

    def ghosts(self, index_map: Any) -> Star:
        """The star that links the ghosts of a DOLFINx index map to their owners."""
        return self.link(index_map.size_local, self._ghost_addresses(index_map))

    def number(self, cell_entities: np.ndarray, index_map: Any) -> Numbering:
        """Extend a DOLFINx map from cells to entities over the halo."""
        own, roots = cell_entities[: self.owned], index_map.size_local
        if self.comm.size == 1:
            return Numbering(own, self.link(roots, _NOWHERE))
        ghosts = self._ghost_addresses(index_map)
        found = self._fetch_addresses(self.cells, own, roots, ghosts)
        keys, ghost_keys = _keys(found), _keys(ghosts)
        foreign = found[..., 0] != self.comm.rank
        leaves = np.concatenate([ghost_keys, np.setdiff1d(keys[foreign], ghost_keys)])
        order = np.argsort(leaves)
        numbers = found[..., 1].copy()
        numbers[foreign] = roots + order[np.searchsorted(leaves, keys[foreign], sorter=order)]
        return Numbering(np.concatenate([own, numbers]), self.link(roots, _addresses(leaves)))

    def entities(self, dim: int) -> Numbering:
        """The mesh entities of a dimension."""
        return self.number(cell_entities(self.mesh, dim), self.mesh.topology.index_map(dim))

    def dofs(self, space: fem.FunctionSpace) -> Numbering:
        """The dofs, or blocks of dofs, of a space."""
        return self.number(space.dofmap.list, space.dofmap.index_map)

    @functools.cached_property
    def vertices(self) -> Numbering:
        """The vertices."""
        return self.entities(0)

    @functools.cached_property
    def facets(self) -> Numbering:
        """The facets."""
        return self.entities(self.mesh.topology.dim - 1)

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """The cell across each facet of each cell, or -1 on the boundary and at the halo's end."""
        return patches.find_neighbours(self.facets.cells, self.facets.count)

    def _ghost_addresses(self, index_map: Any) -> np.ndarray:
        if self.comm.size == 1:
            return _NOWHERE
        indices = la.vector(index_map, dtype=np.float64)
        indices.array[:] = np.arange(len(indices.array))
        indices.scatter_forward()
        return _pairs(index_map.owners, indices.array[index_map.size_local :])

    def _locate(self, entities: np.ndarray, roots: int, ghosts: np.ndarray) -> np.ndarray:
        """The addresses, on their owners, of entities given by their local numbers."""
        addresses = _pairs(self.comm.rank, entities)
        addresses[entities >= roots] = ghosts[entities[entities >= roots] - roots]
        return addresses

    def _fetch_addresses(
        self, cells: Star, cell_entities: np.ndarray, roots: int, ghosts: np.ndarray
    ) -> np.ndarray:
        """The addresses of the entities of the cells that are the leaves of a star."""
        sent = cells.wanted
        rows = np.empty((*cell_entities.shape, 2), dtype=np.int32)  # only `sent` is ever touched
        rows[sent] = self._locate(cell_entities[sent], roots, ghosts)
        return cells.fetch(rows)

    def _find_layers(self) -> list[np.ndarray]:
        """The addresses of the halo's cells. The owner of a vertex knows all cells round it."""
        rank, index_map = self.comm.rank, self.mesh.topology.index_map(0)
        vertices, roots = cell_entities(self.mesh, 0)[: self.owned], index_map.size_local
        ghosts = self._ghost_addresses(index_map)
        cells, corners = patches.pairs_where(vertices >= roots)
        touched = ghosts[vertices[cells, corners] - roots]
        visitors, visited = self.link(roots, touched).gather(_pairs(rank, cells))

        def cells_round(addresses: np.ndarray) -> np.ndarray:
            asking = self.link(roots, addresses)
            asked = np.concatenate([asking.degrees() > 0, np.zeros(len(ghosts), dtype=bool)])
            cells, corners = patches.pairs_where(asked[vertices])
            centres = np.concatenate([vertices[cells, corners], visited])
            listed = np.concatenate([_pairs(rank, cells), visitors])[np.argsort(centres)]
            counts = np.bincount(centres, minlength=roots)
            starts, sizes = asking.fetch(_pairs(np.cumsum(counts) - counts, counts)).T
            positions = np.arange(sizes.sum()) + np.repeat(starts - np.cumsum(sizes) + sizes, sizes)
            wanted = _pairs(np.repeat(addresses[:, 0], sizes), positions)
            return self.link(len(listed), wanted).fetch(listed)

        layers: list[np.ndarray] = []
        frontier = np.union1d(_keys(touched), _keys(_pairs(rank, visited)))
        while True:
            found = cells_round(_addresses(frontier))
            known = _keys(np.concatenate([_NOWHERE, *layers]))
            layers.append(_addresses(np.setdiff1d(_keys(found[found[:, 0] != rank]), known)))
            if len(layers) == self.depth:
                return layers
            reached = self.link(self.owned, layers[-1])
            beyond = self._fetch_addresses(reached, vertices, roots, ghosts)
            frontier = np.setdiff1d(_keys(beyond), frontier)


def cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """DOLFINx's entities of a dimension for each cell, ghost cells included. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    width = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, width)


def _pairs(first: Any, second: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(first, second), axis=-1).astype(np.int32)


def _keys(addresses: np.ndarray) -> np.ndarray:
    return addresses[..., 0].astype(np.int64) << 32 | addresses[..., 1]


def _addresses(keys: np.ndarray) -> np.ndarray:
    return _pairs(keys >> 32, keys & 0xFFFFFFFF)
