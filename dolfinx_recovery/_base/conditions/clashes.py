"""Find where Dirichlet conditions give one point different values."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, reduce


class Seams:
    """The facets at which conditions meet. Making one does not communicate.

    Args:
        comm: The mesh's ranks.
        bcs: The conditions on a scalar, or on one component of a vector.
        masks: For each of them, whether it holds each dof.
        facets: The dofs of each Dirichlet facet, as positions in a Function's array.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        bcs: Sequence[fem.DirichletBC],
        masks: Sequence[np.ndarray],
        facets: np.ndarray,
    ) -> None:
        self._comm, self._bcs, self._masks = comm, bcs, masks
        touching = sum((mask[facets].any(axis=1) for mask in masks), np.zeros(len(facets)))
        self.rows = np.flatnonzero(touching > 1)
        self.dofs = facets[self.rows]

    def jumps(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """By how much the boundary values jump at each of `dofs`, beyond a tolerance. Collective.

        A later condition may replace an earlier one. A facet is in order if ``values``, which they
        leave in the end, are those of one condition on all of it.
        """
        least, jumps = np.full(len(self.dofs), np.inf), np.zeros(self.dofs.shape)
        holds = [mask[self.dofs] for mask in self._masks]
        split = ~np.any([held.all(axis=1) for held in holds], axis=0)
        any_split = anywhere(self._comm, split)
        for bc, mask, held in zip(self._bcs, self._masks, holds, strict=True):
            given = _values_of(bc, len(values))
            misfits = np.abs(given[self.dofs] - values[self.dofs])
            if any_split and self._set_on_its_dofs_alone(given, mask):
                misfits[~held & held.any(axis=1, keepdims=True)] = 0
            misfits[misfits <= tolerance] = 0
            worst = misfits.max(axis=1, initial=0)
            # Of a split facet's conditions, the one with most of its dofs shows the place.
            worst = np.where(split & (worst > 0), 2 * self.dofs.shape[1] - held.sum(axis=1), worst)
            better = (split | held.all(axis=1)) & (worst < least)
            least[better], jumps[better] = worst[better], misfits[better]
        return jumps

    def replaced(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """The dofs of the conditions to which others have left no effect. Collective."""
        found, later = [np.zeros(0, dtype=int)], np.zeros(len(values), dtype=bool)
        for bc, mask in zip(self._bcs[::-1], self._masks[::-1], strict=True):
            dofs = np.flatnonzero(mask)
            if not anywhere(self._comm, ~later[dofs]):
                misfits = np.abs(_values_of(bc, len(values))[dofs] - values[dofs])
                found.append(dofs[misfits > tolerance])
            later[dofs] = True
        return np.concatenate(found)

    def _set_on_its_dofs_alone(self, given: np.ndarray, mask: np.ndarray) -> bool:
        on, off = reduce(self._comm, [given[mask].any(), given[~mask].any()])
        return on > 0 and off == 0


def _values_of(bc: fem.DirichletBC, size: int) -> np.ndarray:
    """A condition's value at each dof of the space, also at those that it does not hold."""
    source = bc.g
    if not hasattr(source, "x"):
        value = np.ravel(source.value).real
        return (
            np.broadcast_to(value, size) if len(value) == 1 else np.tile(value, size // len(value))
        )
    if len(source.x.array) == size:
        return source.x.array.real
    values = np.zeros(size)  # a Function of a collapsed space
    bc.set(values)
    return values
