"""Functions on the triangles round a vertex that may be singular there, and the best of them.

A point of a triangle lies a share ``t`` of the way from that vertex to the place ``s`` on the far
edge. The functions are ``1 - t``, and ``t^mu - t`` times polynomials in ``s``. They vanish on the
far edge, and all their integrals are known in closed form.
"""

import functools
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType

from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.patches import pairs_where

_POWERS = (0.05, 0.2, 0.6)  # together they come near any power from 0.05 to 1
_ENDS = np.array(basix.topology(CellType.triangle)[1])  # of the edge opposite each vertex
_TURNS = np.array([[1, -1], [-1, 1], [1, -1]])  # whether each end is the next vertex anticlockwise


class Fit(NamedTuple):
    """A function on the triangles round some corners, no two of which share one.

    Attributes:
        corners: Whether each vertex is one of those.
        energies: Its energy on each of the `CornerPatches.cells`.
        products: Likewise, the integral of each field times its gradient, ``(cells, fields)``.
    """

    corners: np.ndarray
    energies: np.ndarray
    products: np.ndarray


class CornerPatches:
    """The triangles round some vertices. The owner of each solves its problem.

    Args:
        halo: The mesh's halo.
        corners: Whether each of its vertices is one, alike on all ranks.
        degree: That of the polynomials, and of the fields.

    Attributes:
        cells: The owned cells that touch a corner.
    """

    def __init__(self, halo: Halo, corners: np.ndarray, degree: int) -> None:
        self._halo, self._degree, vertices = halo, degree, halo.vertices
        cells, apexes = pairs_where(corners[vertices.cells])
        self.cells = np.unique(cells[cells < halo.owned]).astype(np.int32)
        mine = vertices.cells[cells, apexes] < vertices.star.roots
        self._rows, self._apexes = cells[mine], apexes[mine]
        centres = vertices.cells[self._rows, self._apexes]
        self._centres, self._patches = np.unique(centres, return_inverse=True)
        self._spokes = _ENDS[self._apexes, ::-1]  # the local edges at s = 0 and s = 1

    def fit(
        self,
        weights: np.ndarray,
        fields: np.ndarray,
        held: np.ndarray,
        signs: np.ndarray | None = None,
        least: np.ndarray | None = None,
    ) -> Fit:
        """Minimise the energy, less twice the product with the first field. Collective.

        Args:
            weights: On each of `cells`, the lower triangle of the matrix that weighs gradients.
            fields: On each, in orthonormal modes, ``(cells, fields, 2, modes)``.
            held: Whether the function is to vanish on each edge of each.
            signs: Each one's orientation. If given, an edge is not held where it has a cell on
                either side: a curl's flow through it then cancels.
            least: For each vertex, the gain in the minimum below which it is left out.
        """
        matrices, moments = _tables(self._degree)
        sides = held * (1.0 if signs is None else signs[:, None])
        weights, fields, sides = map(self._on_rows, (weights, fields, sides))
        sides = np.take_along_axis(sides, self._spokes, 1)
        matrix = np.einsum("cs,csab->cab", weights, matrices[self._apexes])
        loads = np.einsum("cfim,cima->cfa", fields, moments[self._apexes])
        dofs = self._solve(
            matrix, loads[:, 0], sides * (1 if signs is None else _TURNS[self._apexes])
        )
        found = np.column_stack(
            [np.einsum("ca,cab,cb->c", dofs, matrix, dofs), np.einsum("cfa,ca->cf", loads, dofs)]
        )
        corners = self._winners(2 * found[:, 1] - found[:, 0], least)
        kept = corners[self._centres[self._patches]]
        results = np.zeros((self._halo.size, found.shape[1]))
        results[self._rows[kept]] = found[kept]
        self._halo.cells.reverse(results)
        return Fit(corners, results[self.cells, 0], results[self.cells, 1:])

    def _on_rows(self, values: np.ndarray) -> np.ndarray:
        """From `cells` to the cells of this rank's own corners."""
        halo, rows = self._halo, self._rows
        owned = np.zeros((halo.owned, *values.shape[1:]))  # only a few rows are ever touched
        owned[self.cells] = values
        result, foreign = np.empty((len(rows), *values.shape[1:])), rows >= halo.owned
        result[~foreign] = owned[rows[~foreign]]
        result[foreign] = halo.cells.fetch(owned)[rows[foreign] - halo.owned]
        return result

    def _solve(self, matrix: np.ndarray, load: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The dofs on each cell. An edge is held unless its ``sides`` add up to zero."""
        radial, patches, count = len(_POWERS) + self._degree - 1, self._patches, len(self._centres)
        shared, facets = 1 + 2 * radial, self._halo.facets
        known = np.concatenate([matrix[:, shared:, :shared], load[:, shared:, None]], axis=2)
        inner = _solved(matrix[:, shared:, shared:], known)
        taken = matrix[:, :shared, shared:] @ inner

        keys = patches[:, None] * facets.count + facets.cells[self._rows[:, None], self._spokes]
        edges, numbers = np.unique(keys, return_inverse=True)
        numbers = numbers.reshape(keys.shape)
        free = np.bincount(numbers.ravel(), sides.ravel(), len(edges))[numbers] == 0
        loose = np.bincount(patches, ~free.all(axis=1), count)[patches] == 0
        free = np.column_stack([loose, np.repeat(free, radial, axis=1)])
        numbers -= np.searchsorted(edges, patches * facets.count)[:, None]
        index = (numbers[:, :, None] * radial + np.arange(radial) + 1).reshape(-1, 2 * radial)
        index = np.column_stack([np.zeros_like(patches), index])

        size = index.max(initial=0) + 1
        systems, sums = np.zeros((count, size, size)), np.zeros((count, size, 1))
        reduced = (matrix[:, :shared, :shared] - taken[..., :-1]) * free[:, None] * free[..., None]
        np.add.at(systems, (patches[:, None, None], index[..., None], index[:, None]), reduced)
        np.add.at(
            sums[..., 0], (patches[:, None], index), (load[:, :shared] - taken[..., -1]) * free
        )
        outer = _solved(systems, sums)[patches[:, None], index] * free[..., None]
        return np.hstack([outer[..., 0], inner[..., -1] - (inner[..., :-1] @ outer)[..., 0]])

    def _winners(self, gains: np.ndarray, least: np.ndarray | None) -> np.ndarray:
        """The corners that gain enough, and clearly more than each of their neighbours."""
        vertices, centres = self._halo.vertices, self._centres
        sums = np.zeros(vertices.count)
        sums[centres] = np.bincount(self._patches, gains, len(centres))
        vertices.star.forward(sums)
        rivals = np.zeros(len(centres)) if least is None else least[centres]
        others = vertices.cells[self._rows[:, None], _ENDS[self._apexes]]
        np.maximum.at(rivals, self._patches, 1.1 * sums[others].max(axis=1, initial=0))
        winners = np.zeros(vertices.count, dtype=np.int32)
        winners[centres] = sums[centres] > rivals
        vertices.star.forward(winners)
        return winners > 0


def _solved(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Any result gives a bound, so empty rows and nearly singular matrices are simply shifted."""
    diagonals = np.einsum("pii->pi", matrices)
    shifts = np.where(diagonals == 0, 1, 1e-13 * diagonals)
    return np.linalg.solve(matrices + shifts[:, None] * np.eye(matrices.shape[1]), loads)


@functools.cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each vertex as the corner: the products of gradients, and their moments.

    Returns:
        Arrays ``(3, entries of a lower triangle, dofs, dofs)`` and ``(3, 2, modes, dofs)``. The
        dofs are ``1 - t``, those of the edges at ``s = 0`` and ``s = 1``, and the inner ones.
    """
    along_t = reference.quadrature(CellType.interval, 2 * degree).points[:, 0]
    products, weights = _radial_integrals(degree, along_t)
    rule = reference.quadrature(CellType.interval, 2 * degree + 2)
    values, slopes = reference.lagrange(CellType.interval, degree).tabulate(1, rule.points)[..., 0]
    # Of the first radial function, only the sum over all polynomials in s vanishes at t = 1.
    basis = np.eye((degree + 1) * len(weights[0])).reshape(degree + 1, len(weights[0]), -1)
    basis = np.vstack([basis[:, 0].sum(axis=0), *basis[:, 1:]])

    matrices, moments, corners = [], [], basix.geometry(CellType.triangle)
    for apex, (first, second) in zip(corners, corners[_ENDS], strict=True):
        rays = first - apex + rule.points * (second - first)
        inverses = np.linalg.inv(np.stack(np.broadcast_arrays(rays, second - first), axis=2))
        angular = np.einsum("aqm,qai->aiqm", np.array([values, slopes]), inverses)
        pairs = np.einsum("aiqm,q,bjqn->abijmn", angular, rule.weights, angular)
        pairs = np.einsum("abrs,abijmn->ijmrns", products, pairs)
        pairs = basis @ pairs.reshape(2, 2, basis.shape[1], -1) @ basis.T
        matrices.append([pairs[0, 0], pairs[0, 1] + pairs[1, 0], pairs[1, 1]])
        points = (apex + along_t[:, None, None] * rays).reshape(-1, 2)
        modes = reference.orthonormal(CellType.triangle, degree, points)
        modes = modes.reshape(len(modes), len(along_t), -1) * rule.weights
        tested = np.einsum("art,aiqm,ktq->ikmr", weights, angular, modes, optimize=True)
        moments.append(tested.reshape(2, len(modes), -1) @ basis.T)
    return np.array(matrices), np.array(moments)


def _radial_integrals(degree: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Integrals by ``t dt`` of the two factors ``R'`` and ``R / t`` of each radial function.

    The first ``R`` is ``-t``. The others are orthonormal, and vanish at both ends.

    Returns:
        Those of their products, ``(2, 2, functions, functions)``, and the weights that give those
        with a polynomial from its values at the points, ``(2, functions, points)``.
    """
    powers = np.array([1, *_POWERS, *range(2, degree + 1)], dtype=np.longdouble)
    products = 1 / (powers[:, None] + powers)  # of the powers less one, which are nearly dependent
    functions = np.eye(len(powers))
    functions[:, 0] = -1
    slopes = functions[1:] * powers
    root = np.linalg.cholesky((slopes @ products @ slopes.T).astype(float))
    mixed = np.vstack([functions[:1], np.linalg.inv(root).astype(np.longdouble) @ functions[1:]])
    factors = np.array([mixed * powers, mixed])
    monomials = factors @ (1 / (powers[:, None] + 1 + np.arange(len(points))))
    return (
        (factors[:, None] @ products @ factors.transpose(0, 2, 1)).astype(float),
        monomials.astype(float) @ np.linalg.inv(np.vander(points, increasing=True)),
    )
