"""The terms of the bound on each cell, and how they combine. docs/proof.md derives them."""

import math

import numpy as np

from dolfinx_recovery._base.collective import reduce
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery.bounds.cell_graph import Outflows, absorb
from dolfinx_recovery.equilibration.equilibrator import Equilibrated, Equilibration


class Terms:
    """Norms that bound the residual on each owned cell, against the error's norms there.

    Attributes:
        flux: The distance between the equilibrated and the raw flux.
        means: The integral of the imbalance on each cell and its natural facets, as far as no
            term bounds it.
        unknown_means: How far those integrals may be off, unless they are exact.
        flux_slack: This rank's sum of the squares of what a rule on whole cells may miss of `flux`.
        unbalanced: This rank's part of the squared oscillation that an exact solve would not have.
    """

    def __init__(self, equilibration: Equilibration, result: Equilibrated) -> None:
        self._equilibration, self._result = equilibration, result
        self._slack: np.ndarray | float = 0.0  # what the diffusive terms may lack
        self.flux_slack = 0.0
        self.unknown_means: np.ndarray | None = None
        self._natural = equilibration.form.supports.natural
        self._strong = np.flatnonzero([] if result.strong is None else result.strong)
        self._measure_cells()
        self._measure_facets()
        # On strong cells, the imbalance may count against c^(1/2) e instead.
        strong, reaction = self._strong, result.cells.reaction
        least = np.zeros(0) if reaction is None else reaction.least[strong]
        self._reactive = self._oscillation[strong] * math.pi / result.cells.reach[strong]
        self._reactive /= np.sqrt(least)
        absorbed = np.abs(self.means[strong])
        if self.unknown_means is not None:
            absorbed += self.unknown_means[strong]
            self.unknown_means[strong] = 0
        self._absorbed = absorbed**2 / (least * equilibration.tables.volume)
        self.means[strong] = 0
        self._carried: np.ndarray | None = None

    def squares(self, with_flux: bool = True) -> np.ndarray:
        """The squared indicators, but for `means`."""
        squares, strong = self._boundary + self._slack, self._strong
        if with_flux:
            squares += self.flux
        # The least of (d + t o)^2 + (1 - t)^2 r^2 for t from 0 to 1.
        d, o, r = squares[strong], self._oscillation[strong], self._reactive
        squares += self._oscillation
        squares *= squares
        squares[strong] = np.where(r * r > d * o, absorb((d + o) * r, o * o + r * r), d * d + r * r)
        squares[strong] += self._absorbed
        if self._carried is not None:
            squares += self._carried
            squares[strong] += 2 * np.sqrt(self._absorbed * self._carried[strong])
        np.add.at(squares, self._natural[0], self._robin**2)
        return squares

    def add_unknown(self, fluxes: np.ndarray, loads: np.ndarray | None) -> None:
        """Count a further residual, of which only norms on each cell are known.

        Args:
            fluxes: That of its flux, as for `flux`.
            loads: The root of the squares of its loads on the reference cell and its facets.
        """
        self._slack = self._slack + fluxes
        if loads is None:
            return
        tables, cells, count = self._equilibration.tables, self._natural[0], len(fluxes)
        traces = np.bincount(cells, self._traces, count)
        measures = tables.volume + tables.facet_volume * np.bincount(cells, minlength=count)
        constants = np.sqrt((self._result.cells.reach / math.pi) ** 2 + traces)
        self._slack = self._slack + constants * loads
        before = 0.0 if self.unknown_means is None else self.unknown_means
        self.unknown_means = before + np.sqrt(measures) * loads

    def carry(self, outflows: Outflows) -> None:
        """Add the flux that carries the means away, and count what it leaves. Collective."""
        equilibration, result = self._equilibration, self._result
        equilibration.carry(result.flux, outflows.through)
        self.flux = equilibration.norms.measure(result.flux, result.data, result.cells).distances
        self._carried = outflows.absorbed
        films = self._films * equilibration.tables.facet_volume
        self._robin += np.sqrt(absorb(outflows.through[self._natural], films))

    def enclose_flux(self, aim: Aim) -> np.ndarray:
        """Count what quadrature may miss of `flux`. Returns whether each cell's is unbounded."""
        result, sampled = self._result, self.flux.copy()
        slack = self._equilibration.norms.enclose(result.flux, result.cells, self.flux, aim)
        if slack is None:
            return np.zeros(0, dtype=bool)
        unbounded = ~np.isfinite(slack + self.flux)
        slack[unbounded], self.flux[unbounded] = 0, np.nan_to_num(self.flux[unbounded], posinf=0)
        self._slack = self._slack + slack
        self.flux_slack = float(np.linalg.norm(slack + np.maximum(self.flux - sampled, 0)) ** 2)
        return unbounded

    def per_norm(self) -> tuple[np.ndarray, np.ndarray]:
        """What a unit of the imbalance's norm adds to an indicator, in cells and on facets."""
        cells, strong = self._result.cells, self._strong
        inside = cells.reach / math.pi
        if cells.reaction is not None:
            inside[strong] = np.minimum(inside[strong], cells.reaction.least[strong] ** -0.5)
        return inside, np.sqrt(self._traces / np.maximum(self._films * self._traces, 1))

    def parts(self) -> dict[str, float]:
        """The square of each kind of term, over all ranks. Collective."""
        oscillation = self._oscillation.copy()
        oscillation[self._strong] = np.minimum(oscillation[self._strong], self._reactive)
        squares = {
            "flux": self.flux @ self.flux,
            "oscillation": oscillation @ oscillation + self._absorbed.sum(),
            "boundary": self._boundary @ self._boundary + self._robin @ self._robin,
        }
        sums = reduce(self._equilibration.form.comm, list(squares.values()))
        return dict(zip(squares, sums.tolist(), strict=True))

    def _measure_cells(self) -> None:
        result, load = self._result, self._result.data.cells
        norms = self._equilibration.norms.measure(result.flux, result.data, result.cells)
        self.flux, self.means, imbalance = norms
        poincare = result.cells.reach / math.pi
        self._oscillation = poincare * load.norms(imbalance)
        if load.missed is not None:
            self.unknown_means = load.missed.means.copy()
            if load.missed.singular.any():
                self._slack = result.cells.reach * load.missed.singular
        imbalance[self._strong] = 0
        # A flux of order 0 cannot balance the load's slope.
        self.unbalanced = (
            float(poincare**2 @ imbalance) if self._equilibration.tables.order else 0.0
        )

    def _measure_facets(self) -> None:
        result, tables, rows = self._result, self._equilibration.tables, self._natural[0]
        norms = self._equilibration.norms
        flows, misfit = norms.misfit(result.flux, result.data.facets.modes, result.jumps)
        misfit, missed = result.data.facets.norms(misfit), result.data.facets.missed
        reach, ways = result.cells.reach[rows], tables.element.dim if tables.simplex else 1
        trace = tables.facet_volume / tables.volume * reach**2 / math.pi * (1 / math.pi + 2 / ways)
        # On a facet with a large Robin coefficient, that term bounds all the misfit for less.
        self._films = (
            np.zeros(len(rows)) if result.cells.robin is None else result.cells.robin.least
        )
        self._traces, stiff = trace, self._films * trace > 1
        stiff &= True if missed is None else missed.singular == 0
        self._robin = np.sqrt(absorb(misfit * stiff, self._films))
        self._boundary = np.zeros(len(self.means))
        np.add.at(self._boundary, rows, np.sqrt(trace) * misfit * ~stiff)
        np.add.at(self.means, rows, flows * ~stiff)
        if missed is not None:
            np.add.at(self._boundary, rows, reach * missed.singular)
            unknown = np.bincount(rows, missed.means * ~stiff, len(self.means))
            self.unknown_means = unknown + (
                0.0 if self.unknown_means is None else self.unknown_means
            )
