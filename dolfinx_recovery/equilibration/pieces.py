"""The pieces of the mesh that nothing holds, and constrained points that carry load."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_recovery._base.collective import anywhere, reduce, total
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.patches import label_pieces


class FloatingPieces:
    """The connected sets of cells from which no flux can escape. All is collective.

    Attributes:
        count: The number of them on all ranks.
        labels: For each owned cell its piece, or ``count`` if it is in none.
        anchors: Whether each owned cell is the one that stands for its piece.
    """

    def __init__(self, form: WeakForm, neighbours: np.ndarray, held: np.ndarray) -> None:
        self._comm, halo = form.comm, form.halo
        first = form.mesh.topology.index_map(form.geometry.dim).local_range[0]
        numbers = first + np.arange(halo.owned, dtype=float)
        pieces, names = label_pieces(neighbours), halo.cells.extend(np.where(held, -1, numbers))
        while True:  # the least name spreads by at least one rank each round
            least = np.full(halo.size, np.inf)
            np.minimum.at(least, pieces, names)
            if not anywhere(self._comm, least[pieces] < names):
                break
            names = halo.cells.extend(least[pieces])
        names = names[: halo.owned]
        self.anchors = names == numbers
        floating = np.sort(self._comm.allreduce(numbers[self.anchors].tolist()))
        self.count = len(floating)
        self.labels = np.where(names < 0, self.count, np.searchsorted(floating, names))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The sum over each piece of values on the owned cells."""
        return reduce(self._comm, np.bincount(self.labels, values, self.count + 1)[:-1])

    def spread(self, sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Values on the owned cells, in proportion to weights, that have these sums."""
        return np.append(sums / self.sum(weights), 0)[self.labels] * weights


def point_loads(form: WeakForm, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """For each owned cell, its share of the constrained points, and whether one carries load.

    A point carries load if its residual is more than ``noise`` and than an inexact solve or a
    coarse quadrature explains, which leave residuals at the free dofs too. Collective.
    """
    space, supports = form.space, form.supports
    residuals = fem.assemble_vector(form.residual(ufl.TestFunction(space)))
    residuals.scatter_reverse(la.InsertMode.add)
    star, sizes = form.halo.ghosts(space.dofmap.index_map), np.abs(residuals.array)
    free = ~supports.constrained[: star.roots]
    explained = noise + 1.001 * total(form.comm, sizes[: star.roots][free])

    dofs = space.dofmap.list[: form.halo.owned]
    marks = np.zeros((len(sizes), 3))
    marks[supports.points, 0] = 1
    marks[supports.points, 1] = sizes[supports.points] > explained
    marks[:, 2] = np.bincount(dofs.ravel(), minlength=len(sizes))
    star.share(marks, MPI.SUM)
    pinned, loaded, cells = marks[dofs].transpose(2, 0, 1)
    return np.sum(pinned / cells, axis=1), loaded.any(axis=1)
