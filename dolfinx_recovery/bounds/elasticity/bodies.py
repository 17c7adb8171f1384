"""The connected pieces of an elastic mesh: their free rigid motions, and how far they move."""

import functools
import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import anywhere, largest, reduce
from dolfinx_recovery._base.mesh.geometry import Geometry
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery.bounds.elasticity.korn import CellConstants, box_constants
from dolfinx_recovery.equilibration.stress.compliance import Compliances
from dolfinx_recovery.equilibration.stress.elastic_law import Weighted

_FREE = 1e-12  # a rigid motion is free if its supports feel less than this share of it, squared


class Bodies:
    """The sets of cells that facets connect. Making one, and each method, is collective.

    A rigid motion of a body is a translation, and a rotation about the centre of its supports that
    is scaled to their size. So a small support holds as firmly as a large one.

    Args:
        halo: The mesh's halo.
        geometry: Its geometry.
        cells: Its cells.
        held: The Dirichlet facets, each with the projection on the components that it holds.
        springs: Cells and facets, with lower bounds of their reaction and Robin terms.

    Attributes:
        free: For each body, columns that are zero or a basis of the motions that nothing holds.
    """

    def __init__(
        self,
        halo: Halo,
        geometry: Geometry,
        cells: Compliances,
        held: Weighted,
        springs: Sequence[Weighted],
    ) -> None:
        self._comm, self._geometry, self._cells = halo.comm, geometry, cells
        self._held, self._springs = held, springs
        self.pieces = FloatingPieces(halo, np.zeros(halo.owned, dtype=bool))
        self._solid = Weighted.of_cells(cells, np.arange(halo.owned), np.eye(geometry.dim))
        supports = [part.normalised() for part in (held, *springs)]
        self._centres, self._radii = self._locate(supports)
        values, vectors = np.linalg.eigh(sum(map(self.gram, supports)))
        self.free = vectors * (values <= _FREE * values[:, -1:])[:, None]

    def motions(self, cells: np.ndarray) -> np.ndarray:
        """The rigid motions at the vertices of some cells, ``(cells, vertices, dim, motions)``."""
        corners = np.arange(self._geometry.dim + 1)[None]
        return np.tensordot(self._coordinates(cells, corners), _generators(self._geometry.dim), 1)

    def gram(self, part: Weighted) -> np.ndarray:
        """On each body, the integrals of the products of its rigid motions in some weights."""
        x, dim = self._coordinates(part.cells, part.corners), self._geometry.dim
        moments = x.transpose(0, 2, 1) @ (part.masses() @ x)
        if part.matrices.ndim == 2:
            sums = np.multiply.outer(self.sum(moments, part.cells), part.matrices)
        else:
            sums = self.sum(moments[..., None, None] * part.matrices[:, None, None], part.cells)
        return np.einsum("pabij,air,bjs->prs", sums, _generators(dim), _generators(dim))

    def sum(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The sum over each body of arrays that belong to some cells."""
        shape, count = values.shape[1:], self.pieces.count
        places = self.pieces.labels[cells, None] * math.prod(shape) + np.arange(math.prod(shape))
        sums = np.bincount(places.ravel(), values.ravel(), count * math.prod(shape))
        return reduce(self._comm, sums).reshape(count, *shape)

    @functools.cached_property
    def free_inverse(self) -> np.ndarray:
        """From the work of a load on each motion, to its projection on the free ones."""
        free, transposed = self.free, self.free.transpose(0, 2, 1)
        unused = np.eye(free.shape[1]) * ~free.any(axis=1)[:, None]
        return free @ np.linalg.solve(transposed @ self._mass @ free + unused, transposed)

    def compliance(self, constants: CellConstants, boundary: Weighted) -> tuple[float, float]:
        """Bounds on a displacement's norms in the bodies and on the boundary, over its energy's.

        It must vanish where it is held, and be orthogonal to the `free` motions.

        Args:
            constants: Those of the cells.
            boundary: The exterior and the Dirichlet facets.
        """
        length = float(np.linalg.norm(self._geometry.extent()))
        inside, outside = self._about_a_rigid_motion(constants, boundary, length)
        # The form Q of the proof, and a bound on it for the displacement itself.
        form = self.gram(self._held) + self._mass @ self.free_inverse @ self._mass / length
        in_springs = 0.0
        for part in self._springs:
            scale = largest(self._comm, np.trace(part.matrices, axis1=1, axis2=2))
            scale *= length if part.corners.shape[1] > self._geometry.dim else 1
            if scale > 0:
                form, in_springs = form + self.gram(part) / scale, max(in_springs, 1 / scale)
        rigid = math.sqrt(in_springs) + np.sqrt(2 * outside**2 + 2 * inside**2 / length)
        scales = np.einsum("prr->pr", form) ** -0.5
        values, vectors = np.linalg.eigh(form * scales[:, None] * scales[..., None])
        if not np.all(values > 1e-14):
            return math.inf, math.inf
        roots = scales[..., None] * vectors / np.sqrt(values)[:, None]
        in_cells, on_facets = (
            rigid * np.sqrt(np.einsum("prk,prs,psk->p", roots, gram, roots))
            for gram in (self._mass, self.gram(boundary))
        )
        return float(np.max(inside + in_cells)), float(np.max(outside + on_facets))

    @functools.cached_property
    def _mass(self) -> np.ndarray:
        return self.gram(self._solid)

    def _about_a_rigid_motion(
        self, constants: CellConstants, boundary: Weighted, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same two bounds on each body, for the displacement less some rigid motion."""
        cells, pieces = self._cells, self.pieces
        if self._is_box(boundary):
            softness = math.sqrt(largest(self._comm, cells.softness() / cells.floors))
            inside, outside = softness * np.array(box_constants(self._geometry.extent()))[:, None]
            return inside, outside
        # A path from cell to cell crosses each at most once, by two of its facets.
        steps = math.factorial(self._geometry.dim - 1) * constants.outside**2
        squares = 4 * pieces.sum(steps * (1 + length**2 * constants.narrowness))
        sizes = pieces.sum(self._solid.sizes), pieces.sum(boundary.sizes, boundary.cells)
        return np.sqrt(squares * sizes[0]), np.sqrt(squares * sizes[1])

    def _is_box(self, boundary: Weighted) -> bool:
        """Whether there is one body, and all these facets lie in faces of its bounding box."""
        x = self._points(boundary.cells, boundary.corners)
        ends = [-x.min(axis=(0, 1), initial=np.inf), x.max(axis=(0, 1), initial=-np.inf)]
        ends = reduce(self._comm, ends, MPI.MAX) * [[-1], [1]]
        noise = 8 * np.finfo(float).eps * np.abs(ends).max(axis=0)
        in_face = (np.abs(x[:, :, None] - ends) <= noise).all(axis=1).any(axis=(1, 2))
        return self.pieces.count == 1 and not anywhere(self._comm, ~in_face)

    def _locate(self, supports: Sequence[Weighted]) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the radius of each body's supports, or of the body if it has none."""
        cells = np.concatenate([part.cells for part in supports])
        supported = self.pieces.sum(np.ones(len(cells)), cells) > 0
        loose = np.flatnonzero(~supported[self.pieces.labels])
        parts = [(part.cells, part.corners) for part in supports] + [(loose, self._solid.corners)]
        x = np.concatenate([self._points(*part).reshape(-1, self._geometry.dim) for part in parts])
        cells = np.concatenate([np.repeat(rows, corners.shape[1]) for rows, corners in parts])
        counts = self.pieces.sum(np.ones(len(cells)), cells)
        centres = self.sum(x, cells) / counts[:, None]
        squares = np.sum((x - centres[self.pieces.labels[cells]]) ** 2, axis=1)
        return centres, np.sqrt(self.pieces.sum(squares, cells) / counts)

    def _points(self, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
        return self._geometry.points[self._geometry.nodes[cells[:, None], corners]]

    def _coordinates(self, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """1, and the position in the body's own scale, at some corners of cells."""
        labels = self.pieces.labels[cells, None]
        x = (self._points(cells, corners) - self._centres[labels]) / self._radii[labels, None]
        return np.concatenate([np.ones((*x.shape[:2], 1)), x], axis=2)


def clamped_compliance(geometry: Geometry, cells: Compliances) -> float:
    """`Bodies.compliance` if the whole boundary is held, by Korn's and Friedrichs' inequalities."""
    softness = largest(geometry.comm, cells.softness() / cells.floors)
    return math.sqrt(2 * softness / np.sum(geometry.extent() ** -2.0)) / math.pi


def rigid_motions(points: np.ndarray) -> np.ndarray:
    """The translations, and the rotations about the origin, ``(points, dim, motions)``."""
    generators = _generators(points.shape[1])
    return generators[0] + np.tensordot(points, generators[1:], 1)


@functools.cache
def _generators(dim: int) -> np.ndarray:
    """Each rigid motion's coefficients of 1 and of the coordinates, ``(1 + dim, dim, motions)``."""
    generators = np.zeros((dim + 1, dim, dim * (dim + 1) // 2))
    generators[0, :, :dim] = np.eye(dim)
    for motion, (i, j) in enumerate(itertools.combinations(range(dim), 2), dim):
        generators[1 + i, j, motion], generators[1 + j, i, motion] = 1, -1
    return generators
