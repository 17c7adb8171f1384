"""Which cells each patch starts with, how it grows, and where its fit is used."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery.recovery.patches import ragged, seams
from dolfinx_recovery.recovery.patches.placement import Placement
from dolfinx_recovery.recovery.patches.reachable_cells import Cover
from dolfinx_recovery.recovery.patches.rims import find_rims

_TIE = 1.001  # distances within this factor count as equal, so that rounding decides nothing
_CROWD = 200  # no patch grows through a vertex with more cells, or the time would be quadratic


@dataclass(frozen=True)
class Group:
    """Patches that reach at most ``reach`` layers from their centres, which are sorted."""

    centres: np.ndarray
    cells: Patches
    reach: int

    def part(self, which: np.ndarray) -> "Group":
        """Some of the patches."""
        return Group(self.centres[which], ragged.take(self.cells, which), self.reach)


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
    """The patches that this rank fits. Making one is collective, and using it is not.

    Attributes:
        centre_count: The number of centres, of which this rank fits some.
    """

    def __init__(self, cover: Cover) -> None:
        self.cover = cover
        self._vertices, self._owned = cover.vertices()
        self.centre_count = len(self._owned)

    def groups(self) -> Iterator[Group]:
        """The patches before they grow."""
        raise NotImplementedError

    def targets(self, nodes: Placement) -> Targets:
        """Where among some nodes the fits are used."""
        raise NotImplementedError

    def centres_of(self, cells: np.ndarray) -> np.ndarray:
        """The centres whose fits are used in each of some cells."""
        raise NotImplementedError

    def hats(self, reference: np.ndarray) -> np.ndarray:
        """The share of each of a cell's centres at some of its points."""
        raise NotImplementedError

    def cells_at(self, centres: np.ndarray) -> np.ndarray:
        """The cells in which some fits are used, given a flag for each centre."""
        raise NotImplementedError

    def places(self, cells: np.ndarray, hats: np.ndarray) -> np.ndarray:
        """Number the points of some cells, alike where the result has one value."""
        raise NotImplementedError

    def mostly(self, cells: np.ndarray) -> np.ndarray:
        """For each centre, whether at least half its own cells are flagged."""
        raise NotImplementedError

    def rims(self, polygons: bool) -> np.ndarray | None:
        """The angles by which a rim turns at each centre, as `find_rims` gives them."""
        return None

    def surroundings(self, group: Group) -> Patches:
        """For each patch, enough cells to show how it is bent."""
        return group.cells

    def stopped(self, group: Group) -> np.ndarray:
        """Whether a crowded vertex keeps each patch from growing."""
        crowded = self._crowded[self._vertices[group.cells.entries]].any(axis=1)
        return np.logical_or.reduceat(crowded, group.cells.offsets[:-1])

    def grown(self, group: Group, which: np.ndarray) -> Group:
        """Some patches of a group, with one more layer of cells."""
        cells = self._add_layer(ragged.take(group.cells, which), group.reach)
        return Group(group.centres[which], cells, group.reach + 1)

    def _add_layer(self, cells: Patches, reach: int) -> Patches:
        grown = self._cells_round(self._vertices_of(cells))
        return ragged.join(cells, grown, len(self._vertices)) if self._crowded.any() else grown

    @functools.cached_property
    def _corners(self) -> Patches:
        return Patches.around(self._vertices, len(self._owned))

    @functools.cached_property
    def _around(self) -> Patches:
        return Patches(self._corners.offsets, self._corners.entries // self._vertices.shape[1])

    @functools.cached_property
    def _crowded(self) -> np.ndarray:
        return np.diff(self._corners.offsets) > _CROWD

    def _vertices_of(self, cells: Patches) -> Patches:
        return ragged.unite(cells, self._vertices, len(self._owned))

    def _cells_round(self, vertices: Patches) -> Patches:
        if self._crowded.any():
            vertices = ragged.keep(vertices, ~self._crowded[vertices.entries])
        return ragged.unite(vertices, self._around, len(self._vertices))


class VertexPatches(Layout):
    """The cells round each vertex. The fits are blended with the hat functions.

    A vertex on the boundary, or on a region's border, adds the cells of the nearest interior
    vertex within two layers, or of all that are equally near.
    """

    def groups(self) -> Iterator[Group]:
        """The patches of interior vertices, and those of boundary vertices by their reach."""
        mine = self._owned & (np.diff(self._corners.offsets) > 0)
        plain = self._interior | self._crowded
        yield self._plain(np.flatnonzero(mine & plain).astype(np.int32))

        centres = np.flatnonzero(mine & ~plain).astype(np.int32)
        interior = self._interior & ~self._crowded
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
        hats = self.hats(nodes.reference)
        return Targets(*nodes.supports(hats, self._vertices, len(self._owned)), nodes.points)

    def centres_of(self, cells: np.ndarray) -> np.ndarray:
        """The cells' vertices."""
        return self._vertices[cells]

    def hats(self, reference: np.ndarray) -> np.ndarray:
        """The hat functions."""
        return self.cover.hats(reference)

    def cells_at(self, centres: np.ndarray) -> np.ndarray:
        """The cells round some vertices."""
        cells = ragged.take(self._around, np.flatnonzero(centres)).entries
        return np.flatnonzero(np.bincount(cells)).astype(np.int32)

    def places(self, cells: np.ndarray, hats: np.ndarray) -> np.ndarray:
        """Cells of one region share the points on their common vertices, edges and faces."""
        return seams.coincident(self._vertices[cells], hats)

    def mostly(self, cells: np.ndarray) -> np.ndarray:
        """The flagged cells vote at their vertices."""
        if not cells.any():
            return np.zeros(self.centre_count, dtype=bool)
        votes = np.bincount(self._vertices[cells].ravel(), minlength=self.centre_count)
        return 2 * votes >= np.diff(self._corners.offsets)

    def rims(self, polygons: bool) -> np.ndarray | None:
        """The boundary and the borders of regions can be rims."""
        return find_rims(self.cover, self._vertices, self._interior, polygons)

    @functools.cached_property
    def _interior(self) -> np.ndarray:
        return ragged.find_interior(self.cover.geometry.cell_type, self._vertices, len(self._owned))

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
        self.centre_count = cover.halo.owned
        own = np.arange(cover.halo.size, dtype=np.int32)[:, None]
        self._near = np.hstack([own, np.where(cover.neighbours < 0, own, cover.neighbours)])

    def groups(self) -> Iterator[Group]:
        """All the patches."""
        yield Group(self._cells, self._add_layer(ragged.rows_of(self._cells[:, None]), 0), 1)

    def targets(self, nodes: Placement) -> Targets:
        """Each cell's own nodes."""
        return Targets(ragged.rows_of(nodes.cells), np.ones(nodes.cells.size), nodes.points)

    def centres_of(self, cells: np.ndarray) -> np.ndarray:
        """Each cell itself."""
        return cells[:, None]

    def hats(self, reference: np.ndarray) -> np.ndarray:
        """A cell's fit is used alone."""
        return np.ones((len(reference), 1))

    def cells_at(self, centres: np.ndarray) -> np.ndarray:
        """The flagged cells."""
        return np.flatnonzero(centres).astype(np.int32)

    def places(self, cells: np.ndarray, hats: np.ndarray) -> np.ndarray:
        """No two cells share a point."""
        return np.arange(len(cells) * len(hats)).reshape(len(cells), len(hats))

    def mostly(self, cells: np.ndarray) -> np.ndarray:
        """The flags themselves."""
        return cells

    def surroundings(self, group: Group) -> Patches:
        """Those across facets have too few vertices to show a bend."""
        if group.reach > 2:
            return group.cells
        return super()._add_layer(ragged.rows_of(group.centres[:, None]), 0)

    def _add_layer(self, cells: Patches, reach: int) -> Patches:
        # Layers across facets are small, but too slow to lead out of a corner.
        if reach < 2:
            return ragged.unite(cells, self._near, len(self._near))
        return super()._add_layer(cells, reach)
