"""Flows from cell to cell, through the facets, which carry sources to where the error is held."""

from dataclasses import dataclass

import numpy as np

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.solvers.assembled import MULTIGRID, assembled_solver
from dolfinx_recovery.equilibration.oriented_facets import Facets
from dolfinx_recovery.equilibration.reference_tables import Tables


@dataclass(frozen=True)
class Outflows:
    """A lowest-order flux that carries sources away.

    Attributes:
        through: What leaves each owned cell through each facet.
        absorbed: The square of what each cell keeps, over the capacity of its reaction term.
        energy: About the squared norm of that flux, plus all that is absorbed.
        converged: Whether it carries all of them.
    """

    through: np.ndarray
    absorbed: np.ndarray
    energy: float
    converged: bool


class CellGraph:
    """The cells as an electrical network. Making one, and `carry`, is collective.

    Args:
        form: The form.
        tables: Its flux's tables.
        facets: Its flux's facets.
        cells: Its coefficients.
        absorbing: Whether reaction and Robin terms may take up a part, as in a bound.

    Attributes:
        capacities: The integral of a lower bound of ``c`` on each cell, if it absorbs.
        films: The same for ``alpha`` on each natural facet.
        pieces: The pieces of the mesh from which nothing can flow out.
    """

    def __init__(
        self,
        form: WeakForm,
        tables: Tables,
        facets: Facets,
        cells: CellCoefficients,
        absorbing: bool,
    ) -> None:
        self._form, self._facets, self._volumes = form, facets, cells.volume
        self.capacities, self.films = capacities(form, tables, cells)
        self.capacities, self.films = self.capacities * absorbing, self.films * absorbing
        self._links = self._conductances(tables, cells)
        self._outside = facets.neighbours[: form.halo.owned] < 0
        grounds = self.capacities + np.sum(self._links * self._outside, axis=1)
        self.pieces = FloatingPieces(form.halo, grounds > 0)

    def carry(self, sources: np.ndarray) -> Outflows:
        """Solve for the flows. What a floating piece's sources add up to is taken off them."""
        form, links, leaks, outside = self._form, self._links, self.capacities, self._outside
        comm, halo, pieces = form.comm, form.halo, self.pieces
        left = sources - pieces.spread(pieces.sum(sources), self._volumes)
        diagonal = leaks + links.sum(axis=1)
        # Nothing is left to flow out of a floating piece, so one cell of it may be grounded.
        diagonal += pieces.anchors * (diagonal + (diagonal == 0))
        first = form.mesh.topology.index_map(form.geometry.dim).local_range[0]
        numbers = halo.cells.extend(first + np.arange(halo.owned))
        own, others = numbers[: halo.owned], self._facets.neighbours[: halo.owned]
        entries = [
            (own, own, diagonal),
            (own[:, None], np.where(outside, -1, numbers[others]), -links),
        ]
        through, kept = np.zeros_like(links), np.zeros_like(left)
        start = total(comm, left @ (left / diagonal))
        with assembled_solver(comm, halo.owned, entries, MULTIGRID) as solve:
            for _ in range(5):  # each round starts from the exact imbalance of the flux so far
                potentials = halo.cells.extend(solve(left))
                here = potentials[: halo.owned]
                step = links * (here[:, None] - np.where(outside, 0, potentials[others]))
                through += step
                kept += leaks * here
                left = left - step.sum(axis=1) - leaks * here
                left -= pieces.spread(pieces.sum(left), self._volumes)
                if converged := total(comm, left @ (left / diagonal)) <= 1e-26 * start:
                    break
        energy, absorbed = absorb(through, links * np.where(outside, 1, 2)), absorb(kept, leaks)
        return Outflows(through, absorbed, total(comm, energy.sum() + absorbed.sum()), converged)

    def _conductances(self, tables: Tables, cells: CellCoefficients) -> np.ndarray:
        """For each facet of each cell, about 1 / the squared norm of a unit flow through it."""
        facets, supports = self._facets, self._form.supports
        natural, sheets = supports.natural, supports.sheets
        normals, (i, j) = tables.arrays["normals"], np.tril_indices(self._form.geometry.dim)
        sides = 1 / (3 * cells.tensor @ (normals[:, i] * normals[:, j] * (1 + (i != j))).T)
        resistances = np.bincount(facets.numbers.ravel(), sides.ravel(), facets.count).astype(float)
        facets.star.share(resistances)
        links = 1 / resistances[facets.numbers]
        links[natural] *= np.where(sheets, 1, self.films / (self.films + links[natural]))
        return links


def capacities(form: WeakForm, tables: Tables, cells: CellCoefficients) -> tuple[np.ndarray, ...]:
    """Lower bounds of the integrals of ``c`` on owned cells, and of ``alpha`` on natural facets."""
    return (
        np.zeros(form.halo.owned)
        if cells.reaction is None
        else cells.reaction.least * tables.volume,
        np.zeros(len(form.supports.natural[0]))
        if cells.robin is None
        else cells.robin.least * tables.facet_volume,
    )


def absorb(amounts: np.ndarray, capacities: np.ndarray) -> np.ndarray:
    """``amounts**2 / capacities``, and 0 where there is no capacity."""
    return np.divide(amounts**2, capacities, out=np.zeros(amounts.shape), where=capacities > 0)
