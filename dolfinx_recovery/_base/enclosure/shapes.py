"""Pieces of a reference simplex or box that have its shape, and the ways to cut them."""

import functools
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference


class Pieces(NamedTuple):
    """Parts of the entities of a list.

    Attributes:
        rows: The position of each one's entity in the list.
        corners: Its corners in the entity's reference coordinates, ``(pieces, corners, dim)``.
        volumes: Its measure there.
    """

    rows: np.ndarray
    corners: np.ndarray
    volumes: np.ndarray

    def part(self, which: np.ndarray | slice) -> "Pieces":
        """Some of the pieces."""
        return Pieces(self.rows[which], self.corners[which], self.volumes[which])

    @staticmethod
    def joined(parts: "list[Pieces]") -> "Pieces":
        """All the pieces of a list, which is not empty."""
        return Pieces(*map(np.concatenate, zip(*parts, strict=True)))


class Shape:
    """A reference simplex or box. An interval counts as a box.

    Attributes:
        edges: The two ends of each edge, ``(directions, parallel edges, 2)``. A cut halves one
            edge of a simplex, and all the parallel edges of a box.
    """

    def __init__(self, cell: CellType) -> None:
        self.cell, self.corners, self.volume = cell, basix.geometry(cell), basix.cell.volume(cell)
        self.centre, (count, self.dim) = self.corners.mean(axis=0), self.corners.shape
        self.box = count == 2**self.dim
        self._axes = 2 ** np.arange(self.dim) if self.box else 1 + np.arange(self.dim)
        if self.box:
            self.edges = np.array(
                [[(i, i + bit) for i in range(count) if not i & bit] for bit in self._axes]
            )
        else:
            self.edges = np.transpose(np.triu_indices(count, 1))[:, None]

    def whole(self, rows: np.ndarray) -> Pieces:
        """Each of some entities as one piece."""
        corners = np.tile(self.corners, (len(rows), 1, 1))
        return Pieces(rows, corners, np.full(len(rows), self.volume))

    def place(self, pieces: Pieces, rule: reference.Rule) -> tuple[np.ndarray, np.ndarray]:
        """A rule's points and weights on each piece."""
        first = pieces.corners[:, :1]
        points = first + rule.points @ (pieces.corners[:, self._axes] - first)
        return points, pieces.volumes[:, None] * (rule.weights / self.volume)

    def lengths(self, pieces: Pieces) -> np.ndarray:
        """The length of the edges in each direction, with the whole shape's all 1."""
        corners = np.ascontiguousarray(pieces.corners.T)
        edges = corners[:, self.edges[:, 0, 1]] - corners[:, self.edges[:, 0, 0]]
        squares = np.sum(edges**2, axis=0)
        return np.sqrt(squares if self.box else (squares + edges.sum(axis=0) ** 2) / 2).T

    def split(self, pieces: Pieces, directions: np.ndarray, shares: np.ndarray | float) -> Pieces:
        """The first parts and then the second, cut at a share of the edges in a direction."""
        at, shares = np.arange(len(pieces.rows))[:, None], np.broadcast_to(shares, len(directions))
        first, second = self.edges[directions].transpose(2, 0, 1)
        start, end = pieces.corners[at, first], pieces.corners[at, second]
        corners = np.stack([pieces.corners, pieces.corners])
        corners[0, at, second] = corners[1, at, first] = start + shares[:, None, None] * (
            end - start
        )
        volumes = np.concatenate([pieces.volumes * shares, pieces.volumes * (1 - shares)])
        return Pieces(np.tile(pieces.rows, 2), corners.reshape(-1, *corners.shape[2:]), volumes)

    def bisect(self, pieces: Pieces) -> Pieces:
        """Halve the longest edges."""
        return self.split(pieces, self.lengths(pieces).argmax(axis=1), 0.5)

    def clip(self, pieces: Pieces, values: np.ndarray, levels: tuple[float, ...]) -> Pieces:
        """Cut simplices where a linear function, given at the corners, has some levels."""
        # The values go through the cuts as one more coordinate.
        pieces = pieces._replace(corners=np.dstack([pieces.corners, values]))
        for level in levels:
            done = []
            while True:
                start, end = (pieces.corners[:, ends, -1] - level for ends in self.edges[:, 0].T)
                crossed = np.sign(start) * np.sign(end) < 0
                cut = crossed.any(axis=1)
                done.append(pieces.part(~cut))
                if not cut.any():
                    break
                at, edge = np.flatnonzero(cut), crossed[cut].argmax(axis=1)
                pieces = self.split(
                    pieces.part(at), edge, start[at, edge] / (start - end)[at, edge]
                )
                new = self.edges[edge, 0, ::-1].T.ravel()
                pieces.corners[np.arange(len(new)), new, -1] = level
            pieces = Pieces.joined(done)
        return pieces._replace(corners=np.ascontiguousarray(pieces.corners[..., :-1]))

    def shave(self, pieces: Pieces, values: np.ndarray, margins: np.ndarray) -> Pieces:
        """Cut from boxes the thickest slab on which a multilinear function keeps clear of zero.

        Where that is thin, halve them along the axis on which the function changes most.
        """
        ends = values[:, self.edges]  # (pieces, axes, edges, 2)
        ends = np.stack([ends, ends[..., ::-1]], axis=2)  # seen from either side
        ends = ends * np.sign(ends[..., 0].sum(axis=3))[..., None, None] - margins.reshape(
            -1, 1, 1, 1, 1
        )
        near, far = ends[..., 0], ends[..., 1]
        crossed = (near >= 0) & (far < 0)
        reach = np.divide(near, near - far, out=1.0 * (near >= 0), where=crossed).min(axis=3)
        reach = np.where(reach < 1, reach, 0).reshape(len(values), 2 * self.dim)
        axis, backwards = np.divmod(reach.argmax(axis=1), 2)
        best = reach.max(axis=1, initial=0)
        steepest = np.abs(np.diff(values[:, self.edges])).sum(axis=(2, 3)).argmax(axis=1)
        thick = best >= 0.25
        shares = np.where(thick, np.where(backwards, 1 - best, best), 0.5)
        return self.split(pieces, np.where(thick, axis, steepest), shares)


shape_of = functools.cache(Shape)
