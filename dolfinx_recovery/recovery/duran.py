"""The operators G and G~ of Durán, Muschietti and Rodríguez (1991), for P1 on triangles."""

from collections.abc import Iterator

import numpy as np

from dolfinx_recovery._base.mesh.patches import Patches
from dolfinx_recovery.recovery.fit.caution import Survey
from dolfinx_recovery.recovery.fit.matrix import Rows
from dolfinx_recovery.recovery.operators import NodalGradient
from dolfinx_recovery.recovery.patches import ragged
from dolfinx_recovery.recovery.patches.growth import CellPatches
from dolfinx_recovery.recovery.patches.nodes import Nodes
from dolfinx_recovery.recovery.patches.reachable_cells import Cover, adjugate

# The reference triangle's vertices, and then the far vertex of the neighbour opposite each.
_PATCH = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [-1, 1], [1, -1]], dtype=float)
_MIDPOINTS = np.array([[0.5, 0.5], [0, 0.5], [0.5, 0]])
_FOLDING = 0.21  # a map that shrinks areas to less than this is about to fold


class IsoparametricGradient:
    """The gradient of the isoparametric quadratic through a cell's patch of six vertices.

    For a result of degree 2 this is G, at its nodes. For one of degree 1 it is G~, which equals G
    at the midpoints of the edges: there, G is the area-weighted mean of the two cells' gradients.
    Where a neighbour is missing, the quadratic map folds or thin cells are bent, the cell fit
    stands in.
    """

    def __init__(self, source: Nodes, result: Nodes) -> None:
        cover, linear = source.cover, result.element.degree == 1
        cover.inverse_jacobians(_MIDPOINTS)  # refuses flat cells
        reference, owned = _MIDPOINTS if linear else result.reference, cover.halo.owned
        self._count, self._nodes = result.count, result.cells[:owned]
        self._to_nodes = np.linalg.inv(result.element.tabulate(0, reference)[0, :, :, 0])

        own, across = source.cells[:owned], cover.neighbours[:owned]
        far = source.cells[across].sum(axis=2) - own.sum(axis=1, keepdims=True) + own
        self._stencil = np.hstack([own, np.where(across < 0, own, far)]).astype(np.int32)
        points = source.placement.points
        x, slopes = points[self._stencil] - points[own[:, :1]], _slopes(reference)
        adjugates, areas = adjugate(np.einsum("cnd,qnr->cqdr", x, slopes, optimize=True))
        sound = across >= 0
        if not linear:
            unfolded = areas / adjugate(x[:, 1:3])[1][:, None] > _FOLDING
            whole = sound.all(axis=1) & unfolded.all(axis=1) & ~_thin_and_bent(cover)
            sound = np.repeat(whole[:, None], 6, axis=1)
        scales = np.divide(1, areas, out=np.zeros_like(areas), where=sound)
        self._slopes, self._inverses = slopes, adjugates * scales[..., None, None]

        layout = CellPatches(cover, np.flatnonzero(~sound.all(axis=1)).astype(np.int32))
        self._fit = NodalGradient(layout, source, cover.scatter(reference, owned))
        self._missing = 1.0 - sound.ravel()
        self.plan = self._fit.plan

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the gradient, ``(nodes, components, dim)``."""
        local = values[self._stencil] - values[self._stencil[:, :1]]
        gradients = np.einsum("cnk,qnr->cqkr", local, self._slopes, optimize=True) @ self._inverses
        gradients += (self._missing[:, None, None] * self._fit(values)).reshape(gradients.shape)
        result = np.zeros((self._count, values.shape[1], 2), dtype=values.dtype)
        result[self._nodes] = np.einsum("nq,cqkd->cnkd", self._to_nodes, gradients, optimize=True)
        return result

    def rows(self) -> Iterator[Rows]:
        """This rank's share of the matrix, after `plan`."""
        size = len(self._to_nodes)
        weights = np.einsum("mq,cqnd->cmnd", self._to_nodes, self._slopes @ self._inverses)
        columns = ragged.rows_of(np.repeat(self._stencil, size, axis=0))
        yield Rows(self._nodes.ravel(), columns, weights.reshape(-1, 2))
        for rows in self._fit.rows():
            cells, points = np.divmod(rows.nodes, size)
            for node, shares in enumerate(self._to_nodes):
                yield Rows(
                    self._nodes[cells, node],
                    rows.columns,
                    _scaled(rows.weights, rows.columns, shares[points] * self._missing[rows.nodes]),
                )


def _thin_and_bent(cover: Cover) -> np.ndarray:
    """The owned cells on which even a fit needs caution. Collective."""
    layout = CellPatches(cover)
    caution = Survey(layout, order=1, gradient=True, corrects=True)(next(layout.groups()))
    if caution is None:
        return np.zeros(cover.halo.owned, dtype=bool)
    return (caution.correction > 0) | (caution.trust < 1)


def _scaled(weights: np.ndarray, columns: Patches, factors: np.ndarray) -> np.ndarray:
    return weights * np.repeat(factors, np.diff(columns.offsets))[:, None]


def _slopes(reference: np.ndarray) -> np.ndarray:
    """The gradients of the patch's quadratic nodal basis, ``(points, 6, 2)``."""
    x, y = _PATCH.T
    coefficients = np.linalg.inv(np.stack([x**0, x, y, x * x, x * y, y * y], axis=1))
    x, y = reference.T
    zero, one = 0 * x, x**0
    slopes = np.array([[zero, one, zero, 2 * x, y, zero], [zero, zero, one, zero, x, 2 * y]])
    return np.einsum("rmq,mn->qnr", slopes, coefficients)
