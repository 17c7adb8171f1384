"""Evaluate the residual's flux and loads, and keep only their projections to polynomials."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.symbolic import is_zero
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.projection import Projection, load_rule
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.equilibration.flux_element import gradients
from dolfinx_recovery.equilibration.reference_tables import Tables

_Plan = tuple[list[Projection], list[Projection]]  # with the bound's rule, and the form's own


class Load(NamedTuple):
    """The load of each owned cell or natural facet, per unit reference measure.

    Attributes:
        modes: Its projection.
        remainders: The squared norm of what the projection leaves.
    """

    modes: np.ndarray
    remainders: np.ndarray


@dataclass(frozen=True)
class Data:
    """The raw flux, ``(cells, dim, modes)``, and the loads of cells and natural facets."""

    raw: np.ndarray
    cells: Load
    facets: Load


def is_varying(form: WeakForm) -> bool:
    """Whether the flux is more than the gradient times a matrix that is constant on each cell."""
    return not form.geometry.affine or any(
        not term.plain or form.degree_of(term.integrand.diffusion) > 0 for term in form.terms
    )


def flux_rule(form: WeakForm, region: Region) -> reference.Rule:
    """The bound's rule for the distance between two fluxes, where the raw flux is varying."""
    flux, diffusion = form.degree_of(region.integrand.flux), region.integrand.diffusion
    degree = 2 * (max(flux, form.degree + 1) + form.degree_of(diffusion))
    return region.rule(degree if form.geometry.affine else math.inf, form.fallback_degree)


class Projector:
    """Projects a form's data. Making one, and `project`, is collective."""

    def __init__(self, form: WeakForm, tables: Tables, varying: bool) -> None:
        self._form, self._tables, self._varying = form, tables, varying
        element = form.space.ufl_element().basix_element
        self._kernels = Kernels(
            form.comm,
            __file__,
            {"slopes": gradients(element, tables.raw_degree), "dofmap": form.space.dofmap.list},
            DIM=form.geometry.dim,
            DOFS=element.dim,
            RAW=tables.sizes["RAW"],
        )
        self._flux = self._plan(form.cell_regions, "flux", tables.raw_degree)
        self._cell_load = self._plan(form.cell_regions, "load", tables.test_degree)
        self._facet_load = self._plan(form.facet_regions, "load", tables.degree)

    def project(self, cells: CellCoefficients) -> tuple[Data, Data]:
        """The data for the form's present values, with the bound's quadrature and the form's own.

        With any but the form's own, the residuals of a patch would not add up to zero.
        """
        form, tables = self._form, self._tables
        exact, own = self._flux
        shape = (form.halo.owned, *tables.inner_modes.shape)
        raw = np.zeros(shape) if self._varying else np.empty(shape)
        if not self._varying:
            solution = form.solution.x.array
            self._kernels.plain_flux(
                count=len(raw), solution=solution, tensor=cells.tensor, raw=raw
            )
        for projection in exact:
            projection.add_to(raw)
        if own:
            raw = np.where(tables.inner_modes, self._assembled(own, raw), raw)
        facets = (len(form.supports.natural[0]), tables.facet_tests.shape[2])
        inside = self._loads(self._cell_load, (len(raw), len(tables.divergence)))
        outside = self._loads(self._facet_load, facets)
        arrays = [raw, *inside[1], *outside[1]]
        if anywhere(form.comm, [not np.isfinite(array).all() for array in arrays]):
            raise ValueError("the form is NaN or infinite somewhere: check its load and its flux.")
        return Data(raw, inside[0], outside[0]), Data(raw, inside[1], outside[1])

    def _loads(self, plan: _Plan, shape: tuple[int, int]) -> tuple[Load, Load]:
        exact, remainders = np.zeros(shape), np.zeros(shape[0])
        for projection in plan[0]:
            projection.add_to(exact, remainders)
        own = self._assembled(plan[1], exact) if plan[1] else exact
        return Load(exact, remainders), Load(own, remainders)

    def _assembled(self, own: list[Projection], exact: np.ndarray) -> np.ndarray:
        assembled = exact.copy()
        for projection in own:
            assembled[projection.rows] = 0
        for projection in own:
            projection.add_to(assembled)
        return assembled

    def _plan(self, regions: list[Region], part: str, degree: int) -> _Plan:
        """The projections with the bound's rule, and with the form's own where that matters."""
        form, exact, own = self._form, [], []
        is_flux = part == "flux"
        pull = ufl.JacobianInverse(form.mesh) if is_flux else 1
        for region in regions:
            whole = getattr(region.integrand, part)
            if is_zero(whole):
                continue
            rule = flux_rule(form, region) if is_flux else load_rule(form, region, degree)
            if self._varying or not is_flux:
                exact.append(Projection(region, pull * whole, rule, degree))
            tested = form.degree - (is_flux and form.geometry.simplex)
            parts = [(t, e) for t in region.terms if not is_zero(e := getattr(t.integrand, part))]
            if not all(
                (form.geometry.affine and form.degree_of(expression) + tested <= term.degree)
                or np.array_equal(term.rule.points, rule.points)
                for term, expression in parts
            ):
                own += [Projection(region, pull * e, term.rule, degree) for term, e in parts]
        return exact, own
