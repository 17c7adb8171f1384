"""Well-conditioned global problems that are sums over cells, solved without a matrix."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.cg import Stop, conjugate_gradients
from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.kernels import Kernels
from dolfinx_recovery._base.patches import BATCH
from dolfinx_recovery._base.star import Star


@dataclass(frozen=True)
class CellBasis:
    """The functions of a reference cell, as fields with several components.

    Attributes:
        table: Their coefficients in orthonormal polynomials, ``(components, modes, dofs)``.
        inner: The number of dofs, at the end, that no other cell shares.
        group: The number of consecutive shared dofs that belong to one block of unknowns.
        block: The number of unknowns in a block. A group may have more dofs, if each cell sets
            the surplus to zero.
    """

    table: np.ndarray
    inner: int = 0
    group: int = 1
    block: int = 1

    @cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """What the kernels need of the basis."""
        components, _, dofs = self.table.shape
        shared = dofs - self.inner
        i, j = np.tril_indices(components)
        products = np.einsum("smd,sme->des", self.table[i], self.table[j])
        products += (i != j) * products.transpose(1, 0, 2)
        rows = np.arange(shared)[:, None]
        tables = {
            "table": self.table,
            "inner_inner": products[shared:, shared:][np.tril_indices(self.inner)],
            "shared_inner": products[:shared, shared:],
            "shared_group": products[rows, rows - rows % self.group + np.arange(self.group)],
        }
        return {name: np.ascontiguousarray(table) for name, table in tables.items()}


class CellSystem:
    """The matrix that sums, over owned cells, the products of fields in each cell's metric.

    Args:
        comm: The mesh's ranks. Every method is collective.
        basis: The fields of a cell's dofs.
        metric: For each cell, the lower triangle of the matrix that weighs the components.
        index: For each cell and shared dof, ``1 + unknown`` times the dof's sign, or 0 for a dof
            that is zero. Block ``b`` holds the unknowns from ``b * basis.block`` on.
        star: Links the blocks that other ranks own, which come last.
        blocks: The number of blocks, if it is not the star's number of roots and leaves.

    Attributes:
        steps: The number of CG steps of the last solve.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        basis: CellBasis,
        metric: np.ndarray,
        index: np.ndarray,
        star: Star,
        blocks: int | None = None,
    ) -> None:
        components, modes, self._dofs = basis.table.shape
        self._comm, self._star, self._cells, self.steps = comm, star, len(index), 0
        self._shape = (star.roots + star.leaves if blocks is None else blocks, basis.block)
        self._owned = self._shape[0] - star.leaves
        factors = np.empty((self._cells + BATCH, basis.inner * (basis.inner + 1) // 2))
        self._blocks = np.zeros((self._shape[0] + BATCH, basis.block * (basis.block + 1) // 2))
        cells = {"count": self._cells, "metric": metric, "index": index, "factors": factors}
        self._kernels = Kernels(
            comm,
            __file__,
            basis.tables | cells,
            COMPONENTS=components,
            MODES=modes,
            SHARED=self._dofs - basis.inner,
            INNER=basis.inner,
            GROUP=basis.group,
            BLOCK=basis.block,
        )
        self._kernels.sum_blocks(blocks=self._blocks)
        star.reverse(self._blocks[: self._shape[0]])
        self._kernels.factor_blocks(count=self._owned, blocks=self._blocks)

    def solve(self, load: np.ndarray, stop: Stop, distance: float | None = None) -> np.ndarray:
        """The owned unknowns for a right-hand side, given by its owned entries."""
        solution, self.steps = conjugate_gradients(
            self._comm, self._apply, self._precondition, load, stop, distance
        )
        return solution

    def fit(self, target: np.ndarray, stop: Stop) -> np.ndarray:
        """Each cell's dofs of the best approximation to a field, ``(cells, components, modes)``."""
        load = np.zeros(self._shape)
        distance = total(self._comm, self._kernels.sum_load(target=target, y=load))
        self._star.reverse(load)
        solution = self.solve(load[: self._owned].ravel(), stop, distance)
        dofs = np.empty((self._cells, self._dofs))
        self._kernels.expand(target=target, x=self._with_ghosts(solution), out=dofs)
        return dofs

    def _with_ghosts(self, x: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return x
        rows = np.empty(self._shape)
        rows[: self._owned] = x.reshape(-1, self._shape[1])
        self._star.forward(rows)
        return rows

    def _apply(self, x: np.ndarray, y: np.ndarray) -> None:
        rows = y if self._comm.size == 1 else np.empty(self._shape)
        rows.fill(0)
        self._kernels.apply(x=self._with_ghosts(x), y=rows)
        if rows is not y:
            self._star.reverse(rows)
            y[:] = rows[: self._owned].ravel()

    def _precondition(self, x: np.ndarray, y: np.ndarray) -> None:
        self._kernels.precondition(count=self._owned, blocks=self._blocks, x=x, y=y)
