"""Which cells each patch starts with, how it grows, and where its fit is used."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery._base.mesh.reference import lagrange
from dolfinx_recovery.recovery.fit import ragged
from dolfinx_recovery.recovery.fit.placement import Placement
from dolfinx_recovery.recovery.fit.reachable_cells import Cover

_TIE = 1.001  # distances within this factor count as equal, so that rounding decides nothing


@dataclass(frozen=True)
class Group:
    """Patches that reach at most ``reach`` layers from their centres, which are sorted."""

    centres: np.ndarray
    cells: Patches
    reach: int


@dataclass(frozen=True)
class Targets:
    """Where fits are used. The result at a node is the weighted sum of all that list it.

    Attributes:
        lists: The nodes of each centre.
        weights: A weight for each entry of the lists.
        points: The coordinates of the nodes.
    """

    lists: Patches
    weights: np.ndarray
    points: np.ndarray


class Layout:
    """The patches that this rank fits. Making one is collective, and using it is not."""

    def __init__(self, cover: Cover) -> None:
        self.cover = cover
        self._vertices, self._owned = cover.vertices()

    def groups(self) -> Iterator[Group]:
        """The patches before they grow."""
        raise NotImplementedError

    def targets(self, nodes: Placement) -> Targets:
        """Where among some nodes the fits are used."""
        raise NotImplementedError

    def grown(self, group: Group, which: np.ndarray) -> Group:
        """Some patches of a group, with one more layer of cells."""
        cells = self._add_layer(ragged.take(group.cells, which), group.reach)
        return Group(group.centres[which], cells, group.reach + 1)

    def _add_layer(self, cells: Patches, reach: int) -> Patches:
        return self._cells_round(self._vertices_of(cells))

    @functools.cached_property
    def _corners(self) -> Patches:
        return Patches.around(self._vertices, len(self._owned))

    @functools.cached_property
    def _around(self) -> Patches:
        return Patches(self._corners.offsets, self._corners.entries // self._vertices.shape[1])

    def _vertices_of(self, cells: Patches) -> Patches:
        return ragged.unite(cells, self._vertices, len(self._owned))

    def _cells_round(self, vertices: Patches) -> Patches:
        return ragged.unite(vertices, self._around, len(self._vertices))


class VertexPatches(Layout):
    """The cells round each vertex. The fits are blended with the hat functions.

    A vertex on the boundary, or on a region's border, adds the cells of the nearest interior
    vertex within two layers, or of all that are equally near.
    """

    def groups(self) -> Iterator[Group]:
        """The patches of interior vertices, and those of boundary vertices by their reach."""
        cell, count = self.cover.geometry.cell_type, len(self._owned)
        interior = ragged.find_interior(cell, self._vertices, count)
        mine = self._owned & (np.diff(self._corners.offsets) > 0)
        yield self._plain(np.flatnonzero(mine & interior).astype(np.int32))

        centres = np.flatnonzero(mine & ~interior).astype(np.int32)
        near = ragged.rows_of(centres[:, None])
        for reach in (2, 3):
            near = self._vertices_of(self._cells_round(near))
            seeds = self._own_and_nearest(centres, near, interior)
            found = np.diff(seeds.offsets) > 1
            cells = self._cells_round(ragged.take(seeds, np.flatnonzero(found)))
            yield Group(centres[found], cells, reach)
            centres, near = centres[~found], ragged.take(near, np.flatnonzero(~found))
        yield self._plain(centres)

    def targets(self, nodes: Placement) -> Targets:
        """The nodes at which each vertex's hat function is not zero."""
        hats = lagrange(self.cover.geometry.cell_type, 1).tabulate(0, nodes.reference)[0, :, :, 0]
        return Targets(*nodes.supports(hats, self._vertices, len(self._owned)), nodes.points)

    def _own_and_nearest(self, centres: np.ndarray, near: Patches, interior: np.ndarray) -> Patches:
        """From the vertices near each centre, itself and the nearest of the interior ones."""
        sizes = np.diff(near.offsets)
        own = np.repeat(centres, sizes)
        x, origin = (
            self.cover.corner_points(self._corners.entries[self._corners.offsets[vertices]])
            for vertices in (near.entries, own)
        )
        distances = np.where(interior[near.entries], np.linalg.norm(x - origin, axis=1), np.inf)
        least = np.repeat(np.minimum.reduceat(distances, near.offsets[:-1]), sizes)
        return ragged.keep(near, (near.entries == own) | (distances < _TIE * least))

    def _plain(self, centres: np.ndarray) -> Group:
        return Group(centres, ragged.take(self._around, centres), 1)


class CellPatches(Layout):
    """Each owned cell, or each of some, with the cells across its facets."""

    def __init__(self, cover: Cover, cells: np.ndarray | None = None) -> None:
        super().__init__(cover)
        self._cells = np.arange(cover.halo.owned, dtype=np.int32) if cells is None else cells
        own = np.arange(cover.halo.size, dtype=np.int32)[:, None]
        self._near = np.hstack([own, np.where(cover.neighbours < 0, own, cover.neighbours)])

    def groups(self) -> Iterator[Group]:
        """All the patches."""
        yield Group(self._cells, self._add_layer(ragged.rows_of(self._cells[:, None]), 0), 1)

    def targets(self, nodes: Placement) -> Targets:
        """Each cell's own nodes."""
        return Targets(ragged.rows_of(nodes.cells), np.ones(nodes.cells.size), nodes.points)

    def _add_layer(self, cells: Patches, reach: int) -> Patches:
        # Layers across facets are small, but too slow to lead out of a corner.
        if reach < 2:
            return ragged.unite(cells, self._near, len(self._near))
        return super()._add_layer(cells, reach)
