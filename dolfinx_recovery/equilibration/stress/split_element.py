"""Symmetric stresses on a simplex that is split at its barycentre (Johnson and Mercier; Alfeld).

Vectors and tensors have their components in the *regular frame*, in which the cell is a regular
simplex whose points have the unit covariance. No table then favours a vertex. A symmetric tensor is
its lower triangle, with the entries off the diagonal times the root of 2 (Mandel). Integrals are
over Basix's reference cell and facet. A *piecewise* polynomial is given by its coefficients in
`reference.orthonormal` on each piece, ``(pieces, modes)``. Piece ``p`` has the cell's facet ``p``.
"""

import functools
import itertools
import math

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference


def mode_count(dim: int, degree: int) -> int:
    """The number of polynomials of a degree on a simplex."""
    return math.comb(degree + dim, dim)


@functools.cache
def mandel(dim: int) -> np.ndarray:
    """The orthonormal symmetric tensors whose coefficients are stored, ``(entries, dim, dim)``."""
    i, j = np.tril_indices(dim)
    tensors = np.zeros((len(i), dim, dim))
    tensors[range(len(i)), i, j] = tensors[range(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    return tensors


class SplitCell:
    """The reference cell and its pieces.

    Attributes:
        frame: The regular frame's axes, as columns, in the reference cell's coordinates.
    """

    def __init__(self, cell: CellType) -> None:
        self.cell, self.facet_type = cell, reference.facet_type(cell)
        self.corners = basix.geometry(cell)
        self.dim = dim = self.corners.shape[1]
        self.centre = self.corners.mean(axis=0)
        offsets = self.corners - self.centre
        self.frame = np.linalg.cholesky(offsets.T @ offsets / ((dim + 1) * (dim + 2)))
        self._pieces = np.where(np.eye(dim + 1, dtype=bool)[..., None], self.centre, self.corners)
        self._edges = self._pieces[:, 1:] - self._pieces[:, :1]

    def piecewise(self, degree: int, whole: int) -> np.ndarray:
        """The cell's modes of the degree ``whole``, projected: ``(pieces, modes, its modes)``."""
        rule = reference.quadrature(self.cell, degree + whole)
        points = self._pieces[:, :1] + rule.points @ self._edges
        values = np.array([reference.orthonormal(self.cell, whole, x).T for x in points])
        return reference.projector(self.cell, degree, rule) @ values / math.sqrt(self.dim + 1)

    def rigid_motions(self, points: np.ndarray) -> np.ndarray:
        """Rigid motions that are orthonormal on the cell, ``(..., dim, motions)``."""
        offsets, axes = np.linalg.solve(self.frame, np.eye(self.dim)), np.eye(self.dim)
        x = (points - self.centre) @ offsets.T
        motions = [np.broadcast_to(axis, x.shape) for axis in axes] + [
            (x[..., [i]] * axes[j] - x[..., [j]] * axes[i]) / math.sqrt(2)
            for i, j in itertools.combinations(range(self.dim), 2)
        ]
        return np.stack(motions, axis=-1) / math.sqrt(basix.cell.volume(self.cell))

    def load_wrenches(self, degree: int) -> np.ndarray:
        """The work of a load of a degree on each rigid motion, ``(motions, dim, modes)``."""
        rule = reference.quadrature(self.cell, degree + 1)
        projector = reference.projector(self.cell, degree, rule)
        return np.einsum("mq,qir->rim", projector, self.rigid_motions(rule.points))

    def piecewise_wrenches(self, degree: int) -> np.ndarray:
        """The same for a piecewise load, ``(motions, dim, pieces, modes)``."""
        return np.einsum("rim,pam->ripa", self.load_wrenches(1), self.piecewise(degree, 1))

    @functools.cached_property
    def carriers(self) -> np.ndarray:
        """The least piecewise constant loads with unit wrenches, ``(dim, pieces, motions)``."""
        motions = self.piecewise_wrenches(0)
        return np.linalg.pinv(motions.reshape(len(motions), -1)).reshape(self.dim, self.dim + 1, -1)

    def traction_wrenches(self, degree: int) -> np.ndarray:
        """The same for tractions, ``(motions, facets, modes, dim)``."""
        rule = reference.quadrature(self.facet_type, degree + 1)
        motions = self.rigid_motions(reference.onto_facets(self.cell, rule.points))
        return np.einsum(
            "mq,fqir->rfmi", reference.projector(self.facet_type, degree, rule), motions
        )

    def constraints(self, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What a piecewise stress ``(entries, pieces, modes)`` of a degree gives, as matrices.

        Returns:
            Its outward tractions, ``(facets, modes, dim)``; the load that it balances, which is
            minus its divergence, ``(dim, pieces, modes)``; and its tractions' jumps between pieces.
        """
        dim, cell, tensors = self.dim, self.cell, mandel(self.dim)
        rule = reference.quadrature(self.facet_type, 2 * degree)
        projector = reference.projector(self.facet_type, degree, rule)
        own = np.eye(dim + 1)

        def tractions(piece: int, corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
            points = corners[0] + rule.points @ (corners[1:] - corners[0])
            local = (points - self._pieces[piece, 0]) @ np.linalg.inv(self._edges[piece])
            modes = projector @ reference.orthonormal(cell, degree, local).T * math.sqrt(dim + 1)
            return np.einsum("si,p,ab->aispb", tensors @ (normal @ self.frame), own[piece], modes)

        outer = [
            tractions(p, np.delete(self.corners, p, axis=0), normal)
            for p, normal in enumerate(reference.facet_normals(cell))
        ]
        slopes, jumps = np.vstack([-np.ones(dim), np.eye(dim)]), []  # of barycentric coordinates
        for p, q in itertools.combinations(range(dim + 1), 2):
            corners, normal = np.delete(self._pieces[p], q, axis=0), slopes[p] - slopes[q]
            jumps.append(tractions(p, corners, normal) - tractions(q, corners, normal))

        values, derivatives = reference.expand(reference.lagrange(cell, degree), degree)
        derivatives = derivatives[:, 0, : mode_count(dim, degree - 1)] @ np.linalg.inv(values[0])
        along = self.frame.T @ np.linalg.inv(self._edges)
        loads = -np.einsum(
            "sij,pjk,kab,pq->ipasqb", tensors, along, derivatives, own, optimize=True
        )
        size = len(tensors) * (dim + 1) * mode_count(dim, degree)
        return np.reshape(outer, (-1, size)), loads.reshape(-1, size), np.reshape(jumps, (-1, size))


class Lifting:
    """The least stress of a degree with given tractions and a given load.

    Only their net force and torque stand in its way. The stress takes the tractions whatever those
    are, and leaves unbalanced the one of `SplitCell.carriers` that has their force and torque.

    Attributes:
        of_tractions: ``(entries, pieces, modes, facets, facet modes, dim)``.
        of_loads: For a load of one degree less, ``(entries, pieces, modes, dim, load modes)``.
        bubbles: The stresses with no traction and no load, ``(entries, pieces, modes, bubbles)``.
    """

    def __init__(self, cell: CellType, degree: int) -> None:
        split = split_cell(cell)
        dim, parts = split.dim, split.constraints(degree)
        left, values, right = np.linalg.svd(np.vstack(parts))
        rank = np.count_nonzero(values > 1e-9 * values[0])
        inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
        of_tractions, of_loads, _ = np.split(inverse, np.cumsum([*map(len, parts[:2])]), axis=1)

        motions = split.piecewise_wrenches(degree - 1)
        constants = of_loads[:, :: motions.shape[3]]
        of_wrenches = constants @ split.carriers.reshape(-1, len(motions))
        of_tractions -= of_wrenches @ split.traction_wrenches(degree).reshape(len(motions), -1)
        of_loads -= of_wrenches @ motions.reshape(len(motions), -1)

        shape = (len(mandel(dim)), dim + 1, mode_count(dim, degree))
        pieces = split.piecewise(degree - 1, degree - 1)
        self.of_tractions = of_tractions.reshape(*shape, dim + 1, -1, dim)
        self.of_loads = of_loads.reshape(*shape, dim, -1) @ pieces.reshape(-1, pieces.shape[2])
        self.bubbles = right[rank:].T.reshape(*shape, len(right) - rank)


@functools.cache
def split_cell(cell: CellType) -> SplitCell:
    """The one instance of a split cell."""
    return SplitCell(cell)


@functools.cache
def lifting(cell: CellType, degree: int) -> Lifting:
    """The one instance of a lifting."""
    return Lifting(cell, degree)
