"""Find the cell, facet, edge or vertex that is nearest to each of some points, on any rank.

DOLFINx's search has absolute tolerances, which fail on strongly graded meshes, and takes a curved
cell for its convex hull.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_recovery._base.collective import anywhere, largest
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.star import Star
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.adaptivity.refining.lineage import link_to
from dolfinx_recovery.adaptivity.remeshing.parametrised import Pieces

_CHUNK = 20_000  # points that are searched at once
_TOUCHING = 1e-9  # of a piece's size
_ROUNDING = 16 * np.finfo(float).eps
_BULGE = 0.15  # of a curved piece's width: how far it may reach beyond its nodes


class Found(NamedTuple):
    """The nearest piece to each point.

    Attributes:
        kept: Whether each point was within reach. The other arrays are for those alone.
        distances: To the piece.
        points: The nearest point of the piece.
        star: Links those of other ranks.
        rows: The piece, among the star's roots and leaves.
    """

    kept: np.ndarray
    distances: np.ndarray
    points: np.ndarray
    star: Star
    rows: np.ndarray

    def fetch(self, rows: np.ndarray) -> np.ndarray:
        """A row for each point, given one for each of this rank's pieces. Collective."""
        return self.star.extend(rows)[self.rows]


class Locator:
    """A tree of boxes round each rank's pieces, of which some rank has any. All is collective."""

    def __init__(self, halo: Halo, pieces: Pieces) -> None:
        self.pieces, self._halo, self._comm = pieces, halo, halo.comm
        sizes, low, high = pieces.sizes(), pieces.x.min(axis=1), pieces.x.max(axis=1)
        self._slack = _TOUCHING * sizes + _ROUNDING * np.maximum(-low, high).max(axis=1)
        self._finest = -largest(self._comm, -(sizes + self._slack), -np.inf) or _ROUNDING
        bulge = _BULGE * (pieces.element is not None and pieces.element.degree > 1)
        margins = self._slack[:, None] + bulge * (high - low)
        order, boxes = _tree(np.hstack([low - margins, -high - margins]))
        slabs, corners = _slabs(pieces, self._slack, bulge), pieces.x.shape[1]
        exact = (bulge == 0) & (corners == 1 + np.count_nonzero(high > low, axis=1))
        exact &= pieces.element is not None and corners == 1 + pieces.element.points.shape[1]
        tables = {"boxes": boxes, "order": order, "slabs": slabs, "exact": exact.astype(np.int8)}
        self._kernels = Kernels(self._comm, __file__, tables | {"leaves": len(order)})
        first = min(len(order), 8)
        self._outlines = self._comm.allgather(boxes[first : 2 * first])

    def find(self, points: np.ndarray, within: np.ndarray | None = None) -> Found:
        """The nearest piece to each of this rank's points, or to those ``within`` reach of one."""
        best = np.tile([np.inf, 0, 0, 0, 0, 0], (len(points), 1))  # as `_search` gives, and rank
        reach = np.zeros(len(points)) if within is None else within
        pending, kept = np.arange(len(points)), np.ones(len(points), dtype=bool)
        while anywhere(self._comm, len(pending)):
            queries = np.ascontiguousarray(np.column_stack([points[pending], reach[pending]]))
            sent = [_near(queries, boxes) for boxes in self._outlines]
            asked = self._comm.alltoall([queries[flags] for flags in sent])
            for rank, answers in enumerate(self._comm.alltoall(list(map(self._search, asked)))):
                rows = pending[sent[rank]]
                closer = answers[:, 0] < best[rows, 0]
                best[rows[closer], :-1], best[rows[closer], -1] = answers[closer], rank
            if within is not None:
                best = best[kept := best[:, 0] <= within]
                break
            pending = pending[best[pending, 0] > reach[pending]]
            wider = np.maximum(4 * reach[pending], self._finest / 4)
            reach[pending] = np.minimum(best[pending, 0], wider)
        indices, ranks = best[:, 4:].T.astype(np.int64)
        link = link_to(self._halo, len(self._slack), ranks, indices)
        return Found(kept, best[:, 0], best[:, 1:4], *link)

    def _search(self, queries: np.ndarray) -> np.ndarray:
        """For rows of a point and a reach: the distance, the nearest point, and its piece."""
        answers = np.full((len(queries), 5), np.inf)
        for start in range(0, len(queries), _CHUNK):
            rows, indices = self._candidates(queries[start : start + _CHUNK]).T
            rows += start
            near = Pieces(self.pieces.element, self.pieces.x[indices]).nearest(queries[rows, :3])
            distances = np.linalg.norm(near - queries[rows, :3], axis=1)
            order = np.lexsort((distances, rows))
            first = order[np.diff(rows[order], prepend=-1) > 0]
            distances[distances <= self._slack[indices]] = 0
            answers[rows[first]] = np.column_stack([distances, near, indices])[first]
        return answers

    def _candidates(self, queries: np.ndarray) -> np.ndarray:
        needed, room = 4 * len(queries), -1
        while needed > room:
            pairs, room = np.empty((needed, 2), dtype=np.int64), needed
            needed = self._kernels.candidates(
                count=len(queries), queries=queries, room=room, pairs=pairs
            )
        return pairs[:needed]


def _tree(boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the leaves, and the box of each node, as the kernel reads them."""
    depth = max(len(boxes) - 1, 1).bit_length()
    order: np.ndarray = np.arange(2**depth)
    centres = np.resize(boxes[:, :3] - boxes[:, 3:], (len(order), 3)).T.copy()
    for level in range(depth - 1):
        order = order.reshape(2**level, -1)
        axes = np.ptp(centres[:, order[:, :: max(order.shape[1] // 32, 1)]], axis=2).argmax(axis=0)
        halves = np.argpartition(centres[axes[:, None], order], order.shape[1] // 2, axis=1)
        order = np.take_along_axis(order, halves, axis=1).ravel()
    levels = [np.vstack([boxes, np.full((1, 6), np.inf)])[np.minimum(order, len(boxes))]]
    for _ in range(depth):
        levels.insert(0, np.minimum(levels[0][::2], levels[0][1::2]))
    return order, np.concatenate([levels[0], *levels])


def _slabs(pieces: Pieces, slack: np.ndarray, bulge: float) -> np.ndarray:
    """Pairs of planes round each piece, which for a straight simplex go through its facets."""
    gradients, normals = pieces.normals(), np.zeros((len(slack), 4, 3))
    normals[:, : gradients.shape[1]], normals[:, 3] = gradients, gradients.sum(axis=1)
    normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
    heights = np.ascontiguousarray((pieces.x @ normals.transpose(0, 2, 1)).transpose(1, 0, 2))
    low, high = heights.min(axis=0), heights.max(axis=0)
    margins = slack[:, None] + bulge * (high - low)
    return np.ascontiguousarray(np.dstack([normals, low - margins, high + margins]))


def _near(queries: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Whether each query meets any of a few boxes."""
    columns = np.vstack([queries[:, :3].T, -queries[:, :3].T]) + queries[:, 3]
    return np.any([(columns >= box[:, None]).all(axis=0) for box in boxes], axis=0)
