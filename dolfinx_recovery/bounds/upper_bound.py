"""Put the bounds on the energy error together, for any family. docs/proof.md proves them."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import reduce, total, warn
from dolfinx_recovery._base.conditions.stray_loads import ALGEBRAIC
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.integrals import Integral, energy_of
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.functions import real_function
from dolfinx_recovery.bounds.cell_means import ROUNDING, added_linearly
from dolfinx_recovery.bounds.families import family_of
from dolfinx_recovery.bounds.family import Energies
from dolfinx_recovery.bounds.lower_bound import LowerBound

ROUGH_GAP = "The energy of what uh misses of bcs cannot be enclosed near {}."
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Bounds:
    """What one evaluation found.

    Attributes:
        upper: The upper bound.
        squares: The squared indicator of each owned cell.
        energy_scale: The energy norm of a change to each dof by its own size.
    """

    upper: float
    squares: np.ndarray
    parts: dict[str, float]
    reasons: tuple[str, ...]
    flux: fem.Function | None
    lower: float | None
    energy_scale: float


class Bound:
    """Bounds a form's energy error, whenever asked. Making one, and each method, is collective."""

    def __init__(
        self,
        form: WeakForm,
        space: str = "RT",
        iterations: int | None = None,
        dirichlet_data: Expr | None = None,
        lower: bool = False,
    ) -> None:
        self.form, self.family = form, family_of(form, space, iterations, dirichlet_data)
        self._extension, self._point_error = None, _EPSILON * form.geometry.remoteness()
        if dirichlet_data is not None and form.standard:
            self._extension = self.family.extension(dirichlet_data - form.solution)
        # With convection the residual's norm exceeds the error, and a mixed method's is next to 0.
        lower = lower and not (form.reasons or form.convective or form.mixed)
        self._lower = LowerBound(form) if lower else None

    def evaluate(self, enough: float = 0.0) -> Bounds:
        """The bounds for the form's present values. One below ``enough`` need not be sharp."""
        comm, share = self.form.comm, enclosure_share(self.form)
        residual = self.family.bound_residual(share, enough)
        dirichlet = self._dirichlet_energies(Aim(math.sqrt(total(comm, residual.squares)), share))
        squares, reasons = (
            residual.squares + dirichlet.squares,
            residual.reasons + dirichlet.reasons,
        )
        if blur := self._blur(residual.energy_scale):
            shares = np.full(len(squares), blur**2 / total(comm, len(squares)))
            squares = added_linearly(comm, squares, shares)
        whole, values, slack = reduce(
            comm, [squares.sum(), dirichlet.squares.sum(), dirichlet.slack]
        )
        parts = residual.parts | {"dirichlet": residual.parts.get("dirichlet", 0.0) + values}
        parts["quadrature"] = parts.pop("quadrature") + slack + blur**2
        upper, lower, scale = math.sqrt(whole), None, residual.energy_scale
        if self._lower is not None and not reasons:
            found = self._lower.evaluate(self.family.error_system(), Aim(upper, share))
            lower = max(found - ROUNDING * scale - blur, 0.0)
        parts = {name: math.sqrt(square) for name, square in parts.items()}
        return Bounds(upper, squares, parts, reasons, residual.flux, lower, scale)

    def inspected(self, bounds: Bounds) -> Bounds:
        """The bounds that were just found, with all that the discrete residual adds to them.

        Warns if half of the bound or more is algebraic.
        """
        diagnosis, upper = self.family.diagnosis(), bounds.upper
        algebraic = max(bounds.parts["algebraic"], min(diagnosis.absorbed_error(upper / 50), upper))
        if algebraic >= upper / 2 and (diagnosis.matters or not bounds.reasons):
            if algebraic > 1e-9 * (bounds.energy_scale + self.form.gradient_norm()):
                warn(ALGEBRAIC)
        reasons = bounds.reasons or diagnosis.reasons(algebraic / upper if upper > 0 else 0)
        return dataclasses.replace(
            bounds,
            parts=bounds.parts | {"algebraic": algebraic},
            reasons=reasons,
            lower=None if reasons else bounds.lower,
        )

    def _blur(self, energy_scale: float) -> float:
        """Room for the rounding of the points that data sees, on a mesh far from the origin."""
        if self._point_error <= ROUNDING:
            return 0.0
        energy = self._own_energy.enclose(lambda _: math.inf).value
        return self._point_error * (energy_scale + math.sqrt(abs(energy)))

    @functools.cached_property
    def _own_energy(self) -> Integral:
        return energy_of(self.form, self.form.approximation)

    def _dirichlet_energies(self, aim: Aim) -> Energies:
        if self._extension is not None:
            return self._extension.energies(aim)
        if self.form.boundary_gap is None or not self.form.standard:
            return Energies(np.zeros(1))
        gap, energy = self._gap_energy
        gap.x.array[self.form.supports.constrained] = self.form.boundary_gap
        found = energy.enclose(lambda value: aim.share * (abs(value) + aim.size**2))
        reasons = () if found.place is None else (ROUGH_GAP.format(found.place),)
        return Energies(np.abs(found.values) + found.shares, found.shares.sum(), reasons)

    @functools.cached_property
    def _gap_energy(self) -> tuple[fem.Function, Integral]:
        """Room for what a solver has missed of the boundary values, and its energy."""
        form, gap = self.form, real_function(self.form.space, "gap")
        held = form.supports.constrained.reshape(-1, form.space.dofmap.bs).any(axis=1)
        cells = np.zeros(form.halo.owned, dtype=bool)
        for column in form.space.dofmap.list[: len(cells)].T:
            cells |= held[column]
        return gap, energy_of(form, gap, cells)


def enclosure_share(form: WeakForm) -> float:
    """The share of a result that each enclosure may add.

    On a large mesh, time is dearer. In 3D, a split gains less, and the bound is less sharp anyway.
    """
    cells = form.mesh.topology.index_map(form.geometry.dim).size_global
    return min(max(6e-8 * cells, 3e-4 if form.geometry.dim == 2 else 3e-3), 0.02)
