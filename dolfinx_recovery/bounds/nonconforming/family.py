"""Bound the error of a scheme by a residual and a distance. docs/schemes_proof.md proves it."""

import dataclasses
import functools
import math

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_recovery._base.collective import anywhere, reduce, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.load_balance import held_cells
from dolfinx_recovery._base.forms.regions import Region
from dolfinx_recovery._base.forms.terms import contract
from dolfinx_recovery._base.mesh.pieces import FloatingPieces
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery._base.schemes.mixed_form import MixedForm
from dolfinx_recovery._base.schemes.scheme_form import SchemeForm
from dolfinx_recovery.bounds.diffusion.cell_terms import Terms
from dolfinx_recovery.bounds.diffusion.family import DiffusionFamily
from dolfinx_recovery.bounds.family import ResidualBound
from dolfinx_recovery.bounds.nonconforming.distance import Distance, joined
from dolfinx_recovery.bounds.nonconforming.potential import Potential
from dolfinx_recovery.equilibration.equilibrator import Equilibrated

FLOATING = (
    "With convection, the form is not coercive: no Dirichlet facet, reaction or outflow holds the "
    "part of the mesh near {}."
)


class NonconformingFamily(DiffusionFamily):
    """The `Family` of forms that are not `standard`. Its bound includes the boundary values."""

    def __init__(
        self, form: SchemeForm, space: str, iterations: int | None, dirichlet_data: Expr | None
    ) -> None:
        super().__init__(form, space, iterations)
        self._scheme, self._given = form, dirichlet_data is not None
        self._boundary = form.formulas, form.labels
        if self._given and form.formulas:
            self._boundary = [dirichlet_data], form.labels > 0
        self._potential = None
        if form.potential is not None:
            self._potential = Potential(form, *self._boundary, iterations)

    def bound_residual(self, share: float, enough: float = 0.0) -> ResidualBound:
        """With the distance of the solution from the continuous ones with the right values."""
        form, found = self._scheme, super().bound_residual(share, enough)
        if self._is_admissible():
            return found
        aim = Aim(math.sqrt(total(form.comm, found.squares)), share)
        inside, boundary = self._distance.parts(aim)
        whole = joined(inside, boundary)
        sums = reduce(form.comm, [inside.squares.sum(), boundary.squares.sum(), whole.slack])
        parts = found.parts | ({} if self._potential is None else {"potential": sums[0]})
        parts |= {"dirichlet": sums[1], "quadrature": parts["quadrature"] + sums[2]}
        reasons = found.reasons + whole.reasons
        if not self._given:
            reasons = (*(x.replace("dirichlet_data ", "The boundary data ") for x in reasons),)
            reasons += form.doubts
        return dataclasses.replace(
            found,
            squares=found.squares + whole.squares,
            parts=parts,
            reasons=tuple(dict.fromkeys(reasons)),
        )

    def _equilibrate(self, for_bound: bool) -> Equilibrated:
        form, cells = self._scheme, self._equilibration.measure()
        if form.convective and not cells.reasons:
            pieces = FloatingPieces(form.halo, held_cells(form, cells))
            if pieces.count:
                place = place_of(form.mesh, pieces.labels < pieces.count)
                cells = dataclasses.replace(cells, reasons=(FLOATING.format(place),))
        if self._potential is not None and (for_bound or form.mixed):
            self._potential.fit(cells)
        self._cells = cells
        return self._equilibration.run(for_bound, cells)

    def _perturb(self, terms: Terms, aim: Aim) -> tuple[str, ...]:
        """The skew part of the form, applied to the distance."""
        if not self._scheme.convective or self._is_admissible():
            return ()
        least = np.where(self._cells.least > 0, self._cells.least, np.inf)
        typical = math.sqrt(-reduce(self._scheme.comm, -least.min(initial=np.inf), MPI.MAX))
        flux, loads = (joined(*x.parts(aim._replace(size=typical * aim.size))) for x in self._skew)
        loaded = np.sqrt(loads.squares) if anywhere(self._scheme.comm, loads.squares) else None
        terms.add_unknown(np.sqrt(flux.squares / least), loaded)
        return (*flux.reasons, *loads.reasons)

    def _is_admissible(self) -> bool:
        """Whether the solution is itself continuous, with the right boundary values."""
        return self._scheme.conforming and not self._given and self._scheme.boundary_gap is None

    @functools.cached_property
    def _distance(self) -> Distance:
        return self._distance_in([*self._scheme.cell_regions, *self._scheme.facet_regions])

    @functools.cached_property
    def _skew(self) -> list[Distance]:
        assert self._scheme.convection is not None
        return [self._distance_in(regions) for regions in self._scheme.convection.skew_weights()]

    def _distance_in(self, regions: list[Region]) -> Distance:
        density = None if self._potential is None else self._density
        return Distance(self._scheme, regions, density, *self._boundary)

    def _density(self, region: Region) -> Expr:
        form = self._scheme
        if not isinstance(form, MixedForm):
            assert self._potential is not None
            return region.integrand.energy(self._potential.gap)
        if region.facets is not None:  # the other terms of the energy have the potential itself
            return ufl.zero()
        gap = ufl.grad(form.potential) - form.gradient_in(region)
        return contract(region.integrand.diffusion * gap, gap)
