"""Well-conditioned global problems that are sums over cells, solved without a matrix."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.mesh.patches import BATCH
from dolfinx_recovery._base.mesh.star import Star
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery._base.solvers.cg import Blocks, ConjugateGradients, Stop

Fitted = Callable[[np.ndarray], np.ndarray]
"""Gives the dofs on a run of cells that starts at a multiple of `BATCH`."""


@dataclass(frozen=True)
class CellBasis:
    """The functions of a reference cell, as fields with several components.

    Attributes:
        table: Their coefficients in orthonormal polynomials, ``(components, modes, dofs)``.
        inner: The number of dofs, at the end, that no other cell shares.
        group: The number of consecutive shared dofs that belong to one block of unknowns.
        block: The number of unknowns in a block. A group may have more dofs, if each cell sets
            the surplus to zero.
        singles: The number of shared dofs after the groups, each of which is a block by itself.
    """

    table: np.ndarray
    inner: int = 0
    group: int = 1
    block: int = 1
    singles: int = 0

    @functools.cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """What the kernels need of the basis."""
        components, _, dofs = self.table.shape
        shared = dofs - self.inner
        i, j = np.tril_indices(components)
        products = np.einsum("smd,sme->des", self.table[i], self.table[j])
        products += (i != j) * products.transpose(1, 0, 2)
        rows = np.arange(shared)[:, None]
        grouped = rows - rows % self.group + np.arange(self.group)
        tables = {
            "table": self.table,
            "inner_inner": products[shared:, shared:][np.tril_indices(self.inner)],
            "shared_inner": products[:shared, shared:],
            "shared_group": products[rows, np.where(rows < shared - self.singles, grouped, rows)],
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
        singles: Links the unknowns of the basis's singles, which follow all blocks.

    Attributes:
        solver: Solves for the shared dofs.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        basis: CellBasis,
        metric: np.ndarray,
        index: np.ndarray,
        star: Star,
        blocks: int | None = None,
        singles: Star | None = None,
    ) -> None:
        components, modes, self._dofs = basis.table.shape
        self._comm, self._cells, self._inner = comm, len(index), basis.inner
        kind = Blocks(star, star.roots + star.leaves if blocks is None else blocks, basis.block)
        factors = np.empty((self._cells + BATCH, basis.inner * (basis.inner + 1) // 2))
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
            SINGLES=basis.singles,
        )

        def add_blocks(blocks: np.ndarray, diagonal: np.ndarray | None = None) -> None:
            self._kernels.sum_blocks(blocks=blocks, start=kind.count * kind.size, diagonal=diagonal)

        more = [] if singles is None else [Blocks(singles, singles.roots + singles.leaves, 1)]
        self.solver = ConjugateGradients(comm, [kind, *more], add_blocks, self._kernels.apply)

    def fit(self, targets: Iterable[np.ndarray], stop: Stop) -> Fitted:
        """The best approximation to a field.

        Args:
            targets: The field on one run of cells after another, ``(cells, components, modes)``.
                All runs but the last are multiples of `BATCH` long.
            stop: When to stop.
        """
        load, alone = self.solver.load, np.empty((self._cells + BATCH, self._inner))
        start, distance = 0, 0.0
        for target in targets:
            distance += self._kernels.sum_load(
                start=start, count=len(target), target=target, alone=alone, y=load
            )
            start += len(target)
        solution = self.solver.solve(stop, total(self._comm, distance))
        # The result must not refer to `self`, or it would keep the solver's vectors alive.
        expand, width = functools.partial(self._kernels.expand, alone=alone, x=solution), self._dofs

        def dofs_on(cells: np.ndarray) -> np.ndarray:
            dofs = np.empty((len(cells), width))
            expand(start=cells[0] if len(cells) else 0, count=len(cells), out=dofs)
            return dofs

        return dofs_on
