"""Cells, facets, edges or vertices as maps from a reference cell, and the inverses of those."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_recovery._base import compat
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery.adaptivity.refining.closures import count_entities, entities_of_cells

_NEWTON_STEPS = 10
# Keeps a centre off the facets of other meshes on the same lattice.
_ASIDE = 1e-4 * np.sqrt([2, 3, 5])


class Pieces(NamedTuple):
    """Entities of one dimension, each with its own map from a reference cell.

    Attributes:
        element: The Basix element of those maps, or ``None`` for vertices.
        x: Their nodes, ``(pieces, nodes, 3)``.
    """

    element: Any
    x: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, dim: int, entities: np.ndarray | None = None) -> "Pieces":
        """Some entities of a mesh, or all that this rank owns. Collective."""
        element, nodes = compat.coordinate_element(mesh), compat.geometry_dofmap(mesh)
        table, places = entities_of_cells(mesh, dim), np.zeros(count_entities(mesh, dim), dtype=int)
        chosen = slice(mesh.topology.index_map(dim).size_local) if entities is None else entities
        places[table.ravel()] = np.arange(table.size)
        cells, local = np.divmod(places[chosen], table.shape[1])
        x, cell = mesh.geometry.x[nodes[cells]], element.cell_type
        if dim == mesh.topology.dim:
            return cls(element, x)
        if dim == 0:
            return cls(None, x[np.arange(len(x)), local][:, None])
        part = reference.lagrange(basix.cell.subentity_types(cell)[dim][0], element.degree)
        corners = basix.geometry(cell)[basix.topology(cell)[dim]]
        points = corners[:, :1] + part.points @ (corners[:, 1 : dim + 1] - corners[:, :1])
        weights = np.array([element.tabulate(0, each)[0, :, :, 0] for each in points])
        return cls(part, reference.tidy(weights)[local] @ x)

    def sizes(self) -> np.ndarray:
        """The diagonal of each piece's box."""
        return np.linalg.norm(np.ptp(self.x, axis=1), axis=1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The images of the same reference points in every piece."""
        return self.element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0] @ self.x

    def centres(self) -> np.ndarray:
        """A point very near the middle of each piece."""
        if self.element is None:
            return self.x[:, 0]
        middles = self.at(self._middle()[None])[:, 0]
        return middles + _ASIDE * np.ptp(self.x, axis=1)

    def pull_back(self, points: np.ndarray) -> np.ndarray:
        """The reference coordinates of a point for each piece, which may lie outside it."""
        x, targets = self.x - self.x[:, :1], points - self.x[:, 0]
        found, active = np.tile(self._middle(), (len(x), 1)), np.arange(len(x))
        affine = x.shape[1] == found.shape[1] + 1
        for _ in range(1 if affine else _NEWTON_STEPS):
            if not len(active):
                break
            table = self.element.tabulate(1, found[:1] if affine else found[active])[..., 0]
            values, slopes = np.split(table.transpose(1, 0, 2) @ x[active], [1], axis=1)
            normal = slopes @ slopes.transpose(0, 2, 1)
            np.einsum("pii->pi", normal)[:] *= 1 + 1e-14  # the map may fold outside its piece
            gaps = targets[active] - values[:, 0]
            steps = np.linalg.solve(normal, slopes @ gaps[:, :, None])[..., 0]
            found[active] += steps if affine else np.clip(steps, -0.5, 0.5)
            active = active[np.abs(steps).max(axis=1) > 1e-9]
        return found

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """A point of each piece: the given one if that is in it, or else one near that."""
        if self.element is None or not len(points):
            return self.x[:, 0]
        inside = np.maximum(self.pull_back(points), 0)
        if len(basix.geometry(self.element.cell_type)) == inside.shape[1] + 1:
            inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1)
        weights = self.element.tabulate(0, np.minimum(inside, 1))[0, :, :, 0]
        return np.einsum("pn,pnx->px", weights, self.x)

    def normals(self) -> np.ndarray:
        """The gradient of each reference coordinate in the middle, ``(pieces, dim, 3)``."""
        if self.element is None:
            return np.empty((len(self.x), 0, 3))
        slopes = self.element.tabulate(1, self._middle()[None])[1:, 0, :, 0] @ (
            self.x - self.x[:, :1]
        )
        return np.linalg.solve(slopes @ slopes.transpose(0, 2, 1), slopes)

    def _middle(self) -> np.ndarray:
        return basix.geometry(self.element.cell_type).mean(axis=0)
