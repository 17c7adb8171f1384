"""Evaluate the residual's flux and loads, and keep only their projections to polynomials."""

import math
from dataclasses import dataclass

import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere
from dolfinx_recovery._base.expressions.symbolic import is_zero
from dolfinx_recovery._base.forms.coefficients import CellCoefficients
from dolfinx_recovery._base.forms.projection import (
    Part,
    Projected,
    Projection,
    Projections,
    load_rule,
)
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh import reference
from dolfinx_recovery._base.native.loader import Kernels
from dolfinx_recovery.equilibration.flux_element import gradients
from dolfinx_recovery.equilibration.reference_tables import Tables


@dataclass(frozen=True)
class Data:
    """The raw flux, ``(cells, dim, modes)``, and the loads of cells and natural facets.

    Attributes:
        own_means: For loads that are enclosed, their constant modes by the form's own quadrature.
    """

    raw: np.ndarray
    cells: Projected
    facets: Projected
    own_means: tuple[np.ndarray, ...] = ()


def is_varying(form: WeakForm) -> bool:
    """Whether the flux is more than the gradient times a matrix that is constant on each cell."""
    return not form.geometry.affine or any(
        not term.plain or form.degree_of(term.integrand.diffusion) > 0 for term in form.terms
    )


def flux_rule(form: WeakForm, region: Region) -> reference.Rule:
    """The bound's rule for the distance between two fluxes, where the raw flux is varying."""
    flux, diffusion = form.degree_of(region.integrand.flux), region.integrand.diffusion
    degree = 2 * (max(flux, form.degree + 1) + form.degree_of(diffusion))
    if form.geometry.affine:
        return region.rule(degree, form.fallback_degree)
    return region.rule(math.inf, 2 * flux_degree(form) + 4 + (not form.geometry.simplex))


def flux_degree(form: WeakForm) -> int:
    """The degree of an equilibrated flux times ``|det J|``."""
    geometry = form.geometry
    order = geometry.element.degree if geometry.curved else 1
    # The raw flux has the cofactors of J, where the equilibrated one has J.
    cofactors = (geometry.dim - 1) * (order - geometry.simplex) - geometry.simplex
    return form.degree + max(order, 0 if geometry.affine else cofactors)


class Projector:
    """Projects a form's data. Making one, and `project`, is collective.

    Attributes:
        cell_loads: What projects the loads of the owned cells with the bound's rule.
        facet_loads: The same for the natural facets.
    """

    def __init__(self, form: WeakForm, tables: Tables, varying: bool) -> None:
        self._form, self._tables, self._varying = form, tables, varying
        space = form.approximation.function_space
        element = space.ufl_element().basix_element
        self._kernels = Kernels(
            form.comm,
            __file__,
            {"slopes": gradients(element, tables.raw_degree), "dofmap": space.dofmap.list},
            DIM=form.geometry.dim,
            DOFS=element.dim,
            RAW=tables.sizes["RAW"],
        )
        flux, self._own_flux = self._plan(form.cell_regions, "flux", tables.raw_degree)
        self._flux = [Projection(*part, tables.raw_degree) for part in flux if varying]
        loads, self._own_cells = self._plan(form.cell_regions, "load", tables.test_degree)
        shape = (form.halo.owned, len(tables.divergence))
        self.cell_loads = Projections(form, loads, tables.test_degree, shape)
        loads, self._own_facets = self._plan(form.facet_regions, "load", tables.degree)
        shape = (len(form.supports.natural[0]), tables.facet_tests.shape[2])
        self.facet_loads = Projections(form, loads, tables.degree, shape)

    def project(self, cells: CellCoefficients, enclosed: bool) -> tuple[Data, Data]:
        """The data for the form's present values, with the bound's quadrature and the form's own.

        With any but the form's own, the residuals of a patch would not add up to zero. The
        former tells what it may have missed, if it is ``enclosed``.
        """
        form, tables = self._form, self._tables
        if self._varying:
            raw = np.zeros((form.halo.owned, *tables.inner_modes.shape))
        else:
            raw = self.plain_flux(cells, form.approximation.x.array)
        for projection in self._flux:
            projection.add_to(raw)
        if self._own_flux:
            raw = np.where(tables.inner_modes, self._assembled(self._own_flux, raw), raw)
        exact = [loads.project(enclosed) for loads in (self.cell_loads, self.facet_loads)]
        own = [
            Projected(self._assembled(plan, loads.modes) if plan else loads.modes, loads.remainders)
            for plan, loads in zip((self._own_cells, self._own_facets), exact, strict=True)
        ]
        arrays = [raw, *(loads.modes for loads in own)]
        if anywhere(form.comm, [not np.isfinite(array).all() for array in arrays]):
            raise ValueError("the form is NaN or infinite somewhere: check its load and its flux.")
        means = tuple(
            np.empty(0) if loads.missed is None else assembled.modes[:, 0].copy()
            for loads, assembled in zip(exact, own, strict=True)
        )
        return Data(raw, exact[0], exact[1], means), Data(raw, own[0], own[1])

    def plain_flux(self, cells: CellCoefficients, dofs: np.ndarray) -> np.ndarray:
        """`Data.raw` for the function with these dofs, unless the flux `is_varying`."""
        raw = np.empty((len(cells.tensor), *self._tables.inner_modes.shape))
        self._kernels.plain_flux(count=len(raw), solution=dofs, tensor=cells.tensor, raw=raw)
        return raw

    def _assembled(self, own: list[Projection], exact: np.ndarray) -> np.ndarray:
        assembled = exact.copy()
        for projection in own:
            assembled[projection.rows] = 0
        for projection in own:
            projection.add_to(assembled)
        return assembled

    def _plan(
        self, regions: list[Region], part: str, degree: int
    ) -> tuple[list[Part], list[Projection]]:
        """The parts with the bound's rule, and projections with the form's where that matters."""
        form, exact, own = self._form, [], []
        is_flux = part == "flux"
        pull = ufl.JacobianInverse(form.mesh) if is_flux else 1
        for region in regions:
            whole = getattr(region.integrand, part)
            if is_zero(whole):
                continue
            rule = flux_rule(form, region) if is_flux else load_rule(form, region, degree)
            exact.append(Part(region, pull * whole, rule))
            tested = form.degree - (is_flux and form.geometry.simplex)
            parts = [(t, e) for t in region.terms if not is_zero(e := getattr(t.integrand, part))]
            if not all(
                (form.geometry.affine and form.degree_of(expression) + tested <= term.degree)
                or np.array_equal(term.rule.points, rule.points)
                for term, expression in parts
            ):
                own += [Projection(region, pull * e, term.rule, degree) for term, e in parts]
        return exact, own
