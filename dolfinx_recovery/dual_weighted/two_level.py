"""Solves in a richer Lagrange space that factor only the matrix of the user's own."""

import functools

import numpy as np
from dolfinx import fem, la

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.solvers.tangent import Tangent
from dolfinx_recovery._base.systems.fields import field_dofs

# The goal is corrected with the dual, so its error is the product of those of two solves.
_REDUCTION = 3e-3
_CYCLES = 12
_SWEEPS = 3


class Embedding:
    """The matrix that takes a Lagrange space into one of a higher degree. All is collective."""

    def __init__(self, poor: fem.FunctionSpace, rich: fem.FunctionSpace) -> None:
        elements = [space.ufl_element().basix_element for space in (poor, rich)]
        table = elements[0].tabulate(0, elements[1].points)[0, :, :, 0]
        nodes, block = rich.dofmap.list, rich.dofmap.bs
        homes = np.zeros(rich.dofmap.index_map.size_local + rich.dofmap.index_map.num_ghosts, int)
        homes[nodes.ravel()] = np.arange(nodes.size)
        cells, local = np.divmod(homes[: rich.dofmap.index_map.size_local], nodes.shape[1])
        self._columns = field_dofs(poor)[cells].swapaxes(1, 2).reshape(-1, table.shape[1])
        self._weights = np.repeat(table[local], block, axis=0)
        self._map, self._block = poor.dofmap.index_map, block

    def __call__(self, poor: np.ndarray) -> np.ndarray:
        """The owned dofs in the richer space, given those in the poorer."""
        vector = la.vector(self._map, self._block, poor.dtype)
        vector.array[: len(poor)] = poor
        vector.scatter_forward()
        return np.einsum("rk,rk->r", vector.array[self._columns], self._weights)

    def transposed(self, load: np.ndarray) -> np.ndarray:
        """A load of the richer space as one of the poorer."""
        if np.iscomplexobj(load):
            return self.transposed(load.real) + 1j * self.transposed(load.imag)
        vector, terms = la.vector(self._map, self._block, np.float64), self._weights * load[:, None]
        vector.array[:] = np.bincount(self._columns.ravel(), terms.ravel(), len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self._map.size_local * self._block].copy()


class TwoLevel:
    """`Tangent.solve`, roughly, by cycles of Jacobi's smoother and a solve in the poorer space.

    No step depends on the partition. Where the cycles stall, as they do for thin cells or strong
    convection, the richer matrix is factored after all. All is collective.
    """

    def __init__(self, rich: Tangent, poor: Tangent, embedding: Embedding) -> None:
        self._rich, self._poor, self._embedding, self._free = rich, poor, embedding, ~rich.held
        diagonal = np.where(self._free, rich.diagonal, 1)
        self._stalled = bool(poor.null_space) or anywhere(rich.comm, diagonal == 0)
        self._scales = self._free / np.where(diagonal == 0, 1, diagonal)
        self._weights = np.abs(self._scales)
        self._radius, self.null_space = 0.0, poor.null_space

    def solve(self, load: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The solution that is zero where it is held."""
        if not self._stalled and (found := self._iterate(load * self._free, adjoint)) is not None:
            return found
        self._stalled = True
        return self._rich.solve(load, adjoint)

    def _iterate(self, load: np.ndarray, adjoint: bool) -> np.ndarray | None:
        """Generalised conjugate residuals, with real factors: the map need not be holomorphic."""
        times = functools.partial(self._times, adjoint=adjoint)
        solution = self._coarse(load, adjoint)
        residual = load - times(solution)
        rounding = 1e-26 * self._product(*[solution * self._rich.diagonal] * 2)
        start = self._product(residual, residual)
        if start <= rounding:
            return solution
        self._radius = self._radius or self._spectral_radius(residual, adjoint)
        history: list[tuple[np.ndarray, np.ndarray]] = []
        for cycle in range(1, _CYCLES + 1):
            step, left = self._smooth(residual, adjoint)
            change = self._coarse(left, adjoint)
            last, left = self._smooth(left - times(change), adjoint)
            step, work = step + change + last, residual - left
            for old_step, old_work in history:
                share = self._product(old_work, work)
                step, work = step - share * old_step, work - share * old_work
            if not 0 < (size := np.sqrt(self._product(work, work))) < np.inf:
                break
            history.append((step / size, work / size))
            length = self._product(work, residual) / size**2
            solution, residual = solution + length * step, residual - length * work
            square = self._product(residual, residual)
            if square <= max(_REDUCTION**2 * start, rounding):
                return solution
            if square > start * _REDUCTION ** (cycle / _CYCLES):  # less than half the pace needed
                break
        return None

    def _smooth(self, residual: np.ndarray, adjoint: bool) -> tuple[np.ndarray, np.ndarray]:
        """Chebyshev's smoother of the fourth kind, and the residual that it leaves."""
        total, step = np.zeros_like(residual), np.zeros_like(residual)
        for k in range(1, _SWEEPS + 1):
            step *= (2 * k - 3) / (2 * k + 1)
            step += (8 * k - 4) / ((2 * k + 1) * self._radius) * self._scales * residual
            total += step
            residual = residual - self._times(step, adjoint)
        return total, residual

    def _spectral_radius(self, residual: np.ndarray, adjoint: bool) -> float:
        """That of Jacobi's matrix, with a margin. A residual is rough, and so a good start."""
        for _ in range(8):
            residual = residual / np.sqrt(self._product(residual, residual))
            residual = self._times(self._scales * residual, adjoint)
        return 1.2 * np.sqrt(self._product(residual, residual))

    def _coarse(self, load: np.ndarray, adjoint: bool) -> np.ndarray:
        poor = self._poor.solve(self._embedding.transposed(load), adjoint)
        return self._embedding(poor) * self._free

    def _times(self, vector: np.ndarray, adjoint: bool) -> np.ndarray:
        return self._rich.times(vector, adjoint) * self._free

    def _product(self, one: np.ndarray, other: np.ndarray) -> float:
        return self._rich.comm.allreduce(np.vdot(one, self._weights * other).real)
