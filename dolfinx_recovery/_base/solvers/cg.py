"""The matrix-free conjugate gradient solver, with block Jacobi as its preconditioner.

It is not PETSc's KSP on a shell, because the vector work is limited by memory. A step here makes
two passes over the vectors, which in 3D takes a third less time than PETSc's separate ones.
"""

from collections.abc import Callable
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


class ConjugateGradients:
    """A solver for a matrix that is a sum over ranks. Making one, and `solve`, is collective.

    Vectors have a row for each block of unknowns. The rows that other ranks own come last.

    Args:
        comm: The ranks.
        star: Links those rows to their owners.
        shape: The shape of vectors.
        add_blocks: Adds this rank's part of the matrix's diagonal blocks, as lower triangles.
        add_product: Adds this rank's part of the matrix times ``x`` to ``y``, and returns that
            part's product with ``x``.

    Attributes:
        load: For this rank's part of the right-hand side. It starts as zeros.
        steps: The number of steps that the solve took.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        star: Star,
        shape: tuple[int, int],
        add_blocks: Callable[..., None],
        add_product: Callable[..., float],
    ) -> None:
        self._comm, self._star, self._add_product, self.steps = comm, star, add_product, 0
        (count, size), self._owned = shape, shape[0] - star.leaves
        # One allocation, so that the memory is free in one piece for what the caller makes next.
        entries = size * (size + 1) // 2
        memory = np.zeros(3 * count * size + (count + BATCH) * entries)
        self._vectors = memory[: 3 * count * size].reshape(3, count, size)
        blocks = memory[self._vectors.size :].reshape(-1, entries)
        self.load = self._vectors[0]
        add_blocks(blocks=blocks)
        star.reverse(blocks[:count])
        self._kernels = Kernels(
            comm, __file__, {"count": self._owned, "blocks": blocks}, BLOCK=size
        )
        self._kernels.factor_blocks()

    def solve(self, stop: Stop, distance: float = 0.0) -> np.ndarray:
        """The solution, from zero. This uses up `load`, and can be done once.

        Args:
            stop: When to stop.
            distance: For `Stop.gain`, the squared distance of a least-squares problem at the start.
        """
        (residual, direction, work), solution = self._vectors, np.zeros(self.load.shape)
        self._star.reverse(residual)
        length, squares, distances = 0.0, [np.inf], [distance]
        while True:
            found = self._kernels.advance(length=length, residual=residual, work=work)
            squares.append(total(self._comm, found))
            weight = squares[-1] / squares[-2]
            self._kernels.turn(
                length=length, weight=weight, solution=solution, direction=direction, work=work
            )
            self.steps = len(distances) - 1
            if stop.is_met(squares[1:], distances):
                break
            self._star.forward(direction)
            work[self._owned :] = 0
            energy = total(self._comm, self._add_product(x=direction, y=work))
            self._star.reverse(work)
            length = squares[-1] / energy if energy > 0 else 0.0
            distances.append(distances[-1] - length * squares[-1])
        self._star.forward(solution)
        return solution
