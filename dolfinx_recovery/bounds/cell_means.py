"""Deal with the cell means of the imbalance, which an inexact solve or quadrature leaves.

Poincaré's inequality on each cell bounds all of the imbalance but these.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_recovery._base.collective import anywhere, largest, reduce, total
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.load_balance import Balance
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.solvers.assembled import MULTIGRID, assembled_solver
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.projected_data import Data
from dolfinx_recovery.equilibration.reference_tables import Tables

POINT_LOAD = "A constrained point carries load, so the exact solution has no finite energy."
STALLED = "The solver that removes the algebraic imbalance did not converge."

ROUNDING = 64 * float(np.finfo(float).eps)
CHEAP = 0.01  # the share of the bound that a simple treatment of the means may cost


@dataclass(frozen=True)
class Outflows:
    """A lowest-order flux that carries the means away.

    Attributes:
        through: What leaves each owned cell through each facet.
        absorbed: The square of what each cell keeps, over the capacity of its reaction term.
        energy: About the squared norm of that flux, plus all that is absorbed.
    """

    through: np.ndarray
    absorbed: np.ndarray
    energy: float


class Means:
    """The means of one imbalance. Every method is collective.

    Attributes:
        values: The integral of the imbalance on each owned cell and its natural facets.
        capacities: The integral of a lower bound of ``c`` on each cell.
        energy_scale: The energy norm of a change to each dof by its own size.
        reasons: What has been found that stands in the way of a guarantee.
    """

    def __init__(
        self,
        form: WeakForm,
        tables: Tables,
        facets: Facets,
        cells: CellCoefficients,
        data: Data,
        values: np.ndarray,
    ) -> None:
        self._form, self._tables, self._facets = form, tables, facets
        self._cells, self._data, self._comm, self.values = cells, data, form.comm, values
        reaction, form.findings.cells = cells.reaction, cells
        self.capacities = (
            np.zeros(len(values)) if reaction is None else reaction.least * tables.volume
        )
        self.reasons: list[str] = []
        dim = form.geometry.dim
        self._stiffness = cells.tensor @ np.eye(dim)[np.tril_indices(dim)]
        level = form.solution.x.array[form.space.dofmap.list[: len(values), 0]]
        self._terms = form.degree**2 * self._stiffness * np.abs(level)
        self.energy_scale = math.sqrt(total(self._comm, self._terms @ np.abs(level)))

    def friedrichs(self) -> np.ndarray:
        """Squares whose sum bounds the means' effect, if the whole boundary is Dirichlet."""
        least = -largest(self._comm, -self._cells.least.min(initial=np.inf), -np.inf)
        eigenvalue = math.pi**2 * np.sum(self._form.geometry.extent() ** -2.0)
        return self.values**2 / self._cells.volume / (self._tables.volume * eigenvalue * least)

    def are_rounding(self) -> bool:
        """Whether they are within a small multiple of epsilon of the terms they are sums of."""
        terms = self._terms + np.abs(self._data.cells.modes[:, 0])
        found, allowed = reduce(
            self._comm, [x @ (x / self._stiffness) for x in (self.values, terms)]
        )
        return bool(found <= ROUNDING**2 * allowed)

    def bound_cheaply(self, bound: float) -> tuple[np.ndarray, bool] | None:
        """Squares that bound them for little more than ``bound``, the rest of the estimate.

        Returns:
            The squares, and whether their root adds to the bound (or else they add to its square).
            ``None`` if there are none.
        """
        squares = self.friedrichs()
        small = total(self._comm, squares) <= (CHEAP * bound) ** 2
        if small and self.are_rounding():
            return np.zeros_like(squares), False
        if anywhere(self._comm, len(self._form.supports.points)):
            return None
        if not anywhere(self._comm, (self.capacities == 0) & (self.values != 0)):
            absorbed = absorb(self.values, self.capacities)
            if total(self._comm, absorbed) <= CHEAP * bound**2:
                return absorbed, False
        if small and not anywhere(self._comm, len(self._facets.natural)):
            return squares, True
        return None

    def carry_away(self, absorbing: bool) -> Outflows:
        """Solve a Laplacian on the graph of cells for a flux whose divergence cancels them.

        Args:
            absorbing: Whether reaction and Robin terms may take up a part, as in the bound.
        """
        form, halo, neighbours = self._form, self._form.halo, self._facets.neighbours
        links, leaks = self._conductances(absorbing), self.capacities * absorbing
        outside = neighbours[: halo.owned] < 0
        grounds = leaks + np.sum(links * outside, axis=1)
        pieces = FloatingPieces(halo, grounds > 0)
        left = self._without_point_loads()
        left = left - pieces.spread(pieces.sum(left), self._cells.volume)

        diagonal = leaks + links.sum(axis=1)
        # Nothing is left to flow out of a floating piece, so one cell of it may be grounded.
        diagonal += pieces.anchors * (diagonal + (diagonal == 0))
        first = form.mesh.topology.index_map(form.geometry.dim).local_range[0]
        numbers = halo.cells.extend(first + np.arange(halo.owned))
        own, others = numbers[: halo.owned], neighbours[: halo.owned]
        entries = [
            (own, own, diagonal),
            (own[:, None], np.where(outside, -1, numbers[others]), -links),
        ]
        through, kept = np.zeros_like(links), np.zeros_like(left)
        start = total(self._comm, left @ (left / diagonal))
        with assembled_solver(self._comm, halo.owned, entries, MULTIGRID) as solve:
            for _ in range(5):  # each round starts from the exact imbalance of the flux so far
                potentials = halo.cells.extend(solve(left))
                here = potentials[: halo.owned]
                step = links * (here[:, None] - np.where(outside, 0, potentials[others]))
                through += step
                kept += leaks * here
                left = left - step.sum(axis=1) - leaks * here
                left -= pieces.spread(pieces.sum(left), self._cells.volume)
                if total(self._comm, left @ (left / diagonal)) <= 1e-26 * start:
                    break
            else:
                self.reasons.append(STALLED)
        energy = absorb(through, links * np.where(outside, 1, 2))
        absorbed = absorb(kept, self.capacities)
        return Outflows(through, absorbed, total(self._comm, energy.sum() + absorbed.sum()))

    def _conductances(self, absorbing: bool) -> np.ndarray:
        """For each facet of each cell, about 1 / the squared norm of a unit flow through it."""
        form, facets, dim = self._form, self._facets, self._form.geometry.dim
        normals, (i, j) = self._tables.arrays["normals"], np.tril_indices(dim)
        sides = 1 / (3 * self._cells.tensor @ (normals[:, i] * normals[:, j] * (1 + (i != j))).T)
        resistances = np.bincount(facets.numbers.ravel(), sides.ravel(), facets.count).astype(float)
        facets.star.share(resistances)
        links, natural, robin = (
            1 / resistances[facets.numbers],
            form.supports.natural,
            self._cells.robin,
        )
        film = robin.least * self._tables.facet_volume if robin and absorbing else 0
        links[natural] *= film / (film + links[natural])
        return links

    def _without_point_loads(self) -> np.ndarray:
        """The means, without what constrained points carry. Refuses loads that nothing carries."""
        noise = ROUNDING * self._terms + 1e-8 * np.abs(self._data.cells.modes[:, 0])
        loaded = Balance(self._form, self._cells).loaded_cells(total(self._comm, noise))
        if anywhere(self._comm, loaded):
            self.reasons.append(POINT_LOAD)
        return np.where(loaded, 0, self.values)


def absorb(amounts: np.ndarray, capacities: np.ndarray) -> np.ndarray:
    """``amounts**2 / capacities``, and 0 where there is no capacity."""
    return np.divide(amounts**2, capacities, out=np.zeros(amounts.shape), where=capacities > 0)
