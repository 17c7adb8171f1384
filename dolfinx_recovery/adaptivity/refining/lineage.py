"""Where each cell of a refined mesh lies in the coarse one, whichever ranks hold the two."""

import functools

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base.compat import geometry_dofmap
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.star import Star


class Lineage:
    """The parent of each fine cell, ghost cells included. Making one is collective.

    Args:
        coarse: The mesh that was refined.
        fine: The result.
        parent_cells: DOLFINx's parent of each child that this rank cut, before children moved.

    Attributes:
        halo: Links the coarse mesh's shared entities.
        parents: For each fine cell, the row of its parent in what `fetch` returns.
    """

    def __init__(self, coarse: Mesh, fine: Mesh, parent_cells: np.ndarray) -> None:
        self.coarse, self.fine, self.halo = coarse, fine, Halo(coarse, 0)
        starts = np.cumsum([0, *coarse.comm.allgather(len(parent_cells))])
        numbers = np.asarray(fine.topology.original_cell_index)
        ranks = np.searchsorted(starts, numbers, side="right") - 1
        children, rows = link_to(self.halo, len(parent_cells), ranks, numbers - starts[ranks])
        indices = children.extend(parent_cells)[rows]
        self._star, self.parents = link_to(self.halo, self.halo.owned, ranks, indices)

        corners = coarse.topology.dim + 1
        self._corners = self.fetch(coarse.geometry.x[geometry_dofmap(coarse)[:, :corners]])
        first, second = np.triu_indices(corners)
        self.places = (np.eye(corners)[first] + np.eye(corners)[second]) / 2
        """The barycentric coordinates of the parent's vertices and edge midpoints."""

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """The parents' rows, given a row for each coarse cell. Collective."""
        return self._star.extend(rows)

    def locate(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest of the `places` in each cell's parent to some points, and where those are.

        Args:
            cells: Fine cells.
            points: Points for each of them, ``(cells, points, 3)``.
        """
        candidates = self.places @ self._corners[self.parents[cells]]
        nearest = np.empty(points.shape[:2], dtype=np.intp)
        for k in range(points.shape[1]):
            gaps = candidates - points[:, k, None]
            nearest[:, k] = np.einsum("cpx,cpx->cp", gaps, gaps).argmin(axis=1)
        return nearest, np.take_along_axis(candidates, nearest[..., None], axis=1)

    def vertex_places(self, cells: np.ndarray) -> np.ndarray:
        """For each vertex of some fine cells, which of the `places` in the parent it is."""
        return self.locate(cells, self.fine.geometry.x[geometry_dofmap(self.fine)[cells]])[0]

    @functools.cached_property
    def shapes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each way in which children lie in their parents.

        These are the vertices in the parent's reference coordinates, and the fine cells.
        """
        places = self.vertex_places(np.arange(len(self.parents)))
        codes = places @ len(self.places) ** np.arange(places.shape[1])
        order = np.argsort(codes)
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return [(self.places[places[cells[0]], 1:], cells) for cells in groups if len(cells)]


def link_to(
    halo: Halo, roots: int, ranks: np.ndarray, indices: np.ndarray
) -> tuple[Star, np.ndarray]:
    """A star to those addresses that are on other ranks, and the row of every address."""
    away = ranks != halo.comm.rank
    keys, leaves = np.unique(ranks[away] << 32 | indices[away], return_inverse=True)
    rows = indices.copy()
    rows[away] = roots + leaves
    return halo.link(roots, np.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1)), rows
