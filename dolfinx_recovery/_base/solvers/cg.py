"""The matrix-free conjugate gradient solver, with block Jacobi as its preconditioner.

It is not PETSc's KSP on a shell, because the vector work is limited by memory. A step here makes
two passes over the vectors, which in 3D takes a third less time than PETSc's separate ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.mesh.patches import BATCH
from dolfinx_recovery._base.mesh.star import Star
from dolfinx_recovery._base.native.loader import Kernels


@dataclass(frozen=True)
class Stop:
    """When to stop. No rule depends on the partition.

    Attributes:
        steps: After this many steps.
        residual: When the preconditioned residual has fallen by this factor.
        gain: When two steps together gain less than this share of the squared distance that is
            left. One step would not do: on stretched cells one can stall and the next gain much.
    """

    steps: int = 1000
    residual: float = 1e-13
    gain: float = 0.0

    def is_met(self, squares: list[float], distances: list[float]) -> bool:
        """Whether to stop, given the squared residuals and distances from the start on."""
        if len(squares) > self.steps or not squares[-1] > self.residual**2 * squares[0]:
            return True
        gained = distances[-3] - distances[-1] if self.gain and len(distances) > 2 else np.inf
        return gained <= self.gain * distances[-1]


@dataclass(frozen=True)
class Blocks:
    """Blocks of unknowns of one size. Those that other ranks own come last.

    Attributes:
        star: Links those to their owners.
        count: The number of blocks.
        size: The number of unknowns in each.
    """

    star: Star
    count: int
    size: int


class ConjugateGradients:
    """A solver for a matrix that is a sum over ranks. Making one, and `solve`, is collective.

    Vectors have a row for each block. With several kinds of blocks they are flat, and hold one
    kind after another.

    Args:
        comm: The ranks.
        kinds: The blocks of unknowns.
        add_blocks: Adds this rank's part of the matrix's diagonal blocks, as lower triangles, to
            one array for each kind.
        add_product: Adds this rank's part of the matrix times ``x`` to ``y``, and returns that
            part's product with ``x``.

    Attributes:
        load: For this rank's part of the right-hand side. It starts as zeros.
        steps: The number of steps that the solve took.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        kinds: Sequence[Blocks],
        add_blocks: Callable[..., None],
        add_product: Callable[..., float],
    ) -> None:
        self._comm, self._kinds, self._add_product, self.steps = comm, kinds, add_product, 0
        self._ends = np.cumsum([kind.count * kind.size for kind in kinds])
        shapes = [(kind.count + BATCH, kind.size * (kind.size + 1) // 2) for kind in kinds]
        # One allocation, so that the memory is free in one piece for what the caller makes next.
        ends = np.cumsum([3 * self._ends[-1], *map(math.prod, shapes)])
        vectors, *parts = np.split(np.zeros(ends[-1]), ends[:-1])
        shape = (kinds[0].count, kinds[0].size) if len(kinds) == 1 else (self._ends[-1],)
        self._vectors = vectors.reshape(3, *shape)
        self.load = self._vectors[0]
        matrices = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        add_blocks(*matrices)
        self._kernels = []
        for kind, blocks in zip(kinds, matrices, strict=True):
            kind.star.reverse(blocks[: kind.count])
            owned = {"count": kind.count - kind.star.leaves, "blocks": blocks}
            self._kernels.append(Kernels(comm, __file__, owned, BLOCK=kind.size))
            self._kernels[-1].factor_blocks()

    def solve(self, stop: Stop, distance: float = 0.0) -> np.ndarray:
        """The solution, from zero. This uses up `load`, and can be done once.

        Args:
            stop: When to stop.
            distance: For `Stop.gain`, the squared distance of a least-squares problem at the start.
        """
        solution = np.zeros(self.load.shape)
        parts = [
            _Part(kind.star, kernels, *vectors)
            for kind, kernels, *vectors in zip(
                self._kinds,
                self._kernels,
                *map(self._split, (*self._vectors, solution)),
                strict=True,
            )
        ]
        for part in parts:
            part.star.reverse(part.residual)
        length, squares, distances = 0.0, [np.inf], [distance]
        while True:
            squares.append(total(self._comm, [part.advance(length) for part in parts]))
            for part in parts:
                part.turn(length, squares[-1] / squares[-2])
            self.steps = len(distances) - 1
            if stop.is_met(squares[1:], distances):
                break
            for part in parts:
                part.star.forward(part.direction)
                part.work[len(part.work) - part.star.leaves :] = 0
            energy = total(self._comm, self._add_product(x=self._vectors[1], y=self._vectors[2]))
            for part in parts:
                part.star.reverse(part.work)
            length = squares[-1] / energy if energy > 0 else 0.0
            distances.append(distances[-1] - length * squares[-1])
        for part in parts:
            part.star.forward(part.solution)
        return solution

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(vector.ravel(), self._ends[:-1]), self._kinds, strict=True)
        return [part.reshape(kind.count, kind.size) for part, kind in parts]


@dataclass(frozen=True)
class _Part:
    """The rows of the solver's vectors for one kind of blocks."""

    star: Star
    kernels: Kernels
    residual: np.ndarray
    direction: np.ndarray
    work: np.ndarray
    solution: np.ndarray

    def advance(self, length: float) -> float:
        return self.kernels.advance(length=length, residual=self.residual, work=self.work)

    def turn(self, length: float, weight: float) -> None:
        vectors = {"solution": self.solution, "direction": self.direction, "work": self.work}
        self.kernels.turn(length=length, weight=weight, **vectors)
