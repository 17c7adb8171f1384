"""A sum of terms that are each known within some width, with the cells' shares of that."""

from mpi4py import MPI

import numpy as np

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.forms.integrals import Enclosed
from dolfinx_recovery.bounds.cell_means import ROUNDING

UNBOUNDED = "The goal, or the residual at the dual solution, cannot be enclosed near {}."


class Interval:
    """It starts as zero. Each method is collective.

    Attributes:
        value: The centre.
        shares: Those of the half width, for each owned cell.
        quadrature: The part of the half width that is for what quadrature may have missed.
        reasons: Why the sum may lie outside.
    """

    def __init__(self, comm: MPI.Comm, cells: int) -> None:
        self._comm, self._terms = comm, 0.0
        self.value, self.shares, self.quadrature = 0.0, np.zeros(cells), 0.0
        self.reasons: list[str] = []

    @property
    def half_width(self) -> float:
        """The sum of the shares."""
        return total(self._comm, self.shares)

    def add_between(self, low: float, high: float, weights: np.ndarray) -> None:
        """Add a term between two numbers. The cells share its width by their weights."""
        if total(self._comm, weights) == 0:
            weights = np.ones_like(weights)
        self.value += (low + high) / 2
        self.shares += weights * ((high - low) / 2 / total(self._comm, weights))
        self._terms += max(abs(low), abs(high))

    def add_integral(self, factor: float, integral: Enclosed) -> None:
        """Add a multiple of an integral."""
        self.value += factor * integral.value
        self.shares += abs(factor) * integral.shares
        self.quadrature += abs(factor) * integral.error
        self._terms += abs(factor * integral.value)
        self.reasons += [UNBOUNDED.format(integral.place)] if integral.place else []

    def add_rounding(self, scale: float, offset: float) -> None:
        """Widen by the rounding of the terms so far, and of sums of products of some ``scale``.

        The data has that of the coordinates, which are ``offset`` times the mesh's size.
        """
        rounding = ROUNDING * (self._terms + scale / 16) * max(offset, 1)
        self.add_between(-rounding, rounding, self.shares.copy())
