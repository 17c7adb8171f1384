"""The upper bound, from an equilibrated flux and the data alone. docs/proof.md proves it."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import reduce, total
from dolfinx_recovery._base.forms.symbolic import Expr
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery.equilibration.boundary_values import Extension
from dolfinx_recovery.equilibration.equilibration import Equilibrated, Equilibration
from dolfinx_recovery.equilibration.lower import LowerBound
from dolfinx_recovery.equilibration.means import ROUNDING, absorb


@dataclass(frozen=True)
class Bounds:
    """What one evaluation found.

    Attributes:
        squares: The squared indicator of each owned cell.
        energy_scale: The energy norm of a change to each dof by its own size.
    """

    squares: np.ndarray
    parts: dict[str, float]
    reasons: tuple[str, ...]
    flux: fem.Function
    lower: float | None
    energy_scale: float


@dataclass
class _Terms:
    """Norms that bound the residual on each owned cell, against the error's norms there.

    Attributes:
        flux: The distance of the fluxes, against ``a^(1/2) grad(e)``.
        boundary: The misfit on natural facets, against the same.
        oscillation: The mean-free imbalance, against the same.
        reactive: The mean-free imbalance against ``c^(1/2) e``, on cells with strong reaction.
        absorbed: The square of the mean, against ``c^(1/2) e``.
        robin: The misfit on each natural facet, against ``alpha^(1/2) e``.
    """

    flux: np.ndarray
    boundary: np.ndarray
    oscillation: np.ndarray
    reactive: np.ndarray
    absorbed: np.ndarray
    robin: np.ndarray

    def squares(self, strong: np.ndarray | None, natural: np.ndarray) -> np.ndarray:
        """The squared indicators, given the strong cells and the cell of each natural facet."""
        diffusive = self.flux + self.boundary
        squares = (diffusive + self.oscillation) ** 2
        if strong is not None:
            # The least of (diffusive + t oscillation)^2 + (1 - t)^2 reactive^2 for t from 0 to 1.
            d, o, r = diffusive[strong], self.oscillation[strong], self.reactive[strong]
            squares[strong] = np.where(
                r * r > d * o, absorb((d + o) * r, o * o + r * r), d * d + r * r
            )
        squares += self.absorbed
        np.add.at(squares, natural, self.robin**2)
        return squares


class Bound:
    """Bounds a form's energy error, whenever asked. Making one, and `evaluate`, is collective."""

    def __init__(
        self,
        form: WeakForm,
        space: str = "RT",
        iterations: int | None = None,
        dirichlet_data: Expr | None = None,
        lower: bool = False,
    ) -> None:
        self.form, self._equilibration = form, Equilibration(form, space, iterations)
        self._extension = None
        if dirichlet_data is not None:
            self._extension = Extension(form, dirichlet_data - form.solution)
        self._lower = LowerBound(form) if lower and not form.reasons else None

    def evaluate(self) -> Bounds:
        """The bounds for the form's present values."""
        form, equilibration = self.form, self._equilibration
        result = equilibration.run(relaxed=True)
        terms, values, unbalanced = self._terms(result)
        means = equilibration.means(result, values)
        if result.strong is not None:
            terms.absorbed = absorb(values * result.strong, means.capacities)
            means.values = values * ~result.strong
        natural = form.supports.natural
        squares = terms.squares(result.strong, natural[0])
        oscillation = terms.oscillation @ terms.oscillation + terms.absorbed.sum() - unbalanced
        if result.strong is not None:
            o, r = terms.oscillation[result.strong], terms.reactive[result.strong]
            oscillation += np.sum(np.minimum(o, r) ** 2 - o**2)
        boundary = terms.boundary @ terms.boundary + terms.robin @ terms.robin

        rest = math.sqrt(total(form.comm, squares))
        if cheap := means.bound_cheaply(rest):
            extra, adds_linearly = cheap
            algebraic = total(form.comm, extra)
            if (
                adds_linearly and algebraic > 0
            ):  # so that the root of the sum is the sum of the roots
                ratio = math.sqrt(algebraic) / rest
                squares, extra = (1 + ratio) * squares, (1 + 1 / ratio) * extra
            squares += extra
        else:
            outflows = means.carry_away(absorbing=True)
            equilibration.carry(result.flux, outflows)
            terms.flux = equilibration.norms.distance(result.flux, result.data.raw, result.cells)
            kept = absorb(outflows.kept, means.capacities)
            terms.absorbed = (np.sqrt(terms.absorbed) + np.sqrt(kept)) ** 2
            if result.cells.robin is not None:
                films = result.cells.robin.least * equilibration.tables.facet_volume
                terms.robin += np.sqrt(absorb(outflows.through[natural], films))
            squares = terms.squares(result.strong, natural[0])
            algebraic = outflows.energy + total(form.comm, kept)

        dirichlet = self._dirichlet_energies()
        sums = reduce(
            form.comm,
            [terms.flux @ terms.flux, oscillation, boundary, unbalanced, np.sum(dirichlet)],
        )
        sums[3] += algebraic
        names = ("flux", "oscillation", "boundary", "algebraic", "dirichlet")
        parts = dict(zip(names, np.sqrt(np.maximum(sums, 0)).tolist(), strict=True))
        reasons, scale = (*result.cells.reasons, *means.reasons), means.energy_scale
        lower = None
        if self._lower is not None and not reasons:
            lower = max(self._lower.evaluate(result.cells) - ROUNDING * scale, 0.0)
        return Bounds(squares + dirichlet, parts, reasons, result.flux, lower, scale)

    def _terms(self, result: Equilibrated) -> tuple[_Terms, np.ndarray, float]:
        """The terms, the means, and the part of the squared oscillation that is the solver's."""
        form, norms, tables = self.form, self._equilibration.norms, self._equilibration.tables
        flux, cells, data, strong = result.flux, result.cells, result.data, result.strong
        poincare = cells.reach / math.pi
        means, imbalance = norms.imbalance(flux, data.cells.exact)
        mean_free = np.sqrt(imbalance + data.cells.remainders)
        reactive = mean_free
        if strong is not None and cells.reaction is not None:
            reactive = np.sqrt(absorb(mean_free, cells.reaction.least))
            imbalance[strong] = 0

        rows = form.supports.natural[0]
        flows, misfit = norms.misfit(flux, data.facets.exact)
        misfit = np.sqrt(misfit + data.facets.remainders)
        height = 2 * cells.reach[rows] / (form.geometry.dim if tables.simplex else 1)
        trace = tables.facet_volume / tables.volume * poincare[rows] * (poincare[rows] + height)
        # On a facet with a large Robin coefficient, that term bounds all the misfit for less.
        films = np.zeros(len(rows)) if cells.robin is None else cells.robin.least
        stiff = films * trace > 1
        boundary = np.zeros(len(means))
        np.add.at(boundary, rows, np.sqrt(trace) * misfit * ~stiff)
        np.add.at(means, rows, flows * ~stiff)

        terms = _Terms(
            flux=norms.distance(flux, data.raw, cells),
            boundary=boundary,
            oscillation=poincare * mean_free,
            reactive=reactive,
            absorbed=np.zeros(len(means)),
            robin=np.sqrt(absorb(misfit * stiff, films)),
        )
        return terms, means, float(poincare**2 @ imbalance) if tables.order > 0 else 0.0

    def _dirichlet_energies(self) -> np.ndarray | float:
        if self._extension is not None:
            return self._extension.energies()
        if self.form.boundary_gap is None:
            return 0.0
        gap, extension = self._gap_extension
        gap.x.array[:] = self.form.boundary_gap
        return extension.energies()

    @functools.cached_property
    def _gap_extension(self) -> tuple[fem.Function, Extension]:
        gap = real_function(self.form.space, "gap")
        return gap, Extension(self.form, gap)
