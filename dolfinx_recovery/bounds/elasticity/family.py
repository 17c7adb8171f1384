"""Bound the residual of linear elasticity, from a balanced stress. docs/elasticity.md proves it."""

import math

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, total
from dolfinx_recovery._base.enclosure.projections import Aim
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.terms import CONVECTION
from dolfinx_recovery._base.forms.validation import INSTEAD
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.periodicity import is_periodic
from dolfinx_recovery._base.mesh.places import place_of
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.bounds.cell_means import CHEAP, ROUNDING, added_linearly
from dolfinx_recovery.bounds.elasticity.boundary_values import RowExtensions
from dolfinx_recovery.bounds.elasticity.cell_terms import CellTerms
from dolfinx_recovery.bounds.elasticity.error_system import error_system
from dolfinx_recovery.bounds.elasticity.leftover import ElasticLeftover
from dolfinx_recovery.bounds.elasticity.unproven import UnprovenElasticity, is_proven
from dolfinx_recovery.bounds.elasticity.wrenches import Wrenches
from dolfinx_recovery.bounds.family import ErrorSystem, Family, ResidualBound
from dolfinx_recovery.equilibration.stress.balanced_stress import (
    BalancedStress,
    StressEquilibration,
)
from dolfinx_recovery.equilibration.stress.elastic_law import Material, Materials
from dolfinx_recovery.equilibration.stress.stress_data import StressData

UNSYMMETRIC = "What multiplies grad(v) is not a symmetric stress."
UNENCLOSED = "The {} cannot be enclosed near {}."
UNCERTAIN = (
    "The load's net forces cannot be enclosed tightly enough near {}: let the mesh follow the "
    "place where it jumps."
)
_LOWER = Stop(steps=15)
_SHARES = 10  # Korn's constants are generous, so what they multiply gets this many shares


def elastic_family(form: WeakForm, space: str, iterations: int | None) -> Family:
    """The family of a form whose unknown is a displacement. Collective."""
    if space != "RT":
        raise NotImplementedError(
            f'space="{space}" is for scalar equations: for a displacement, leave the option out.'
        )
    if CONVECTION in form.reasons:
        raise NotImplementedError(
            "the system is not plane or 3D elasticity: it couples a displacement with a gradient, "
            f"as an axisymmetric form or a convection term does. {INSTEAD}"
        )
    return ElasticityFamily(form, iterations) if is_proven(form) else UnprovenElasticity(form)


class ElasticityFamily:
    """The `Family` of linear elasticity on straight triangles and tetrahedra."""

    def __init__(self, form: WeakForm, iterations: int | None) -> None:
        if is_periodic(form.mesh):
            raise NotImplementedError(
                "the mesh is periodic, and the bound for elasticity needs bodies that can turn. "
                + INSTEAD
            )
        self._form, self._materials = form, Materials(form)
        self._setup = StressEquilibration(form, iterations)
        self._material: Material  # as of the last bound
        self._diagnosis: ElasticLeftover
        self._raw_norm = 0.0

    def bound_residual(
        self, share: float, enough: float = 0.0, leave: float = CHEAP
    ) -> ResidualBound:
        """Steps 2 to 7 of the proof. Net forces stay if they add less than the share ``leave``."""
        form, comm = self._form, self._form.comm
        self._material = material = self._materials.measure()
        reasons = [*form.reasons, *material.reasons]
        if not self._setup.projector.is_symmetric():
            reasons.append(UNSYMMETRIC)
        local = CellTerms(form, material.cells)
        wrenches = Wrenches(form, material, local.constants)
        data, stress = self._balance(local, wrenches, _SHARES * share, reasons)
        norm = math.sqrt(abs(total(comm, stress.measured.energies)))
        self._raw_norm = norm if norm > ROUNDING * wrenches.energy_scale else 0.0
        wrenches.check_loads(data, stress.residual)
        self._diagnosis = ElasticLeftover(
            form, stress.residual.ravel(), wrenches.stiffnesses, material.springs
        )

        terms = local.of(data, stress.measured.distances)
        left = wrenches.remove(stress, data, max(self._norm(*terms.values()), enough), leave)
        if wrenches.carried:
            terms = local.of(data, stress.measured.distances)
        squares, unknown = sum(terms.values()) ** 2 + wrenches.absorbed, wrenches.unknown(data)
        if not total(comm, unknown) <= 100 * total(comm, squares):
            reasons.append(UNCERTAIN.format(place_of(form.mesh, unknown)))
            unknown = np.zeros_like(unknown)

        parts = {name: total(comm, term @ term) for name, term in terms.items()}
        parts["quadrature"] += total(comm, unknown)
        parts["algebraic"] = wrenches.carried + total(comm, left)
        if parts["algebraic"] > parts["flux"] / 100 and self._diagnosis.is_quadrature():
            parts |= {"algebraic": 0.0, "quadrature": parts["quadrature"] + parts["algebraic"]}
        squares = added_linearly(comm, added_linearly(comm, squares, left), unknown)
        found = tuple(dict.fromkeys([*reasons, *wrenches.reasons]))
        return ResidualBound(squares, parts, found, stress.projection, wrenches.energy_scale)

    def balanced_flux(self) -> fem.Function:
        """The projection of the bound's stress, with all net forces carried away."""
        flux = self.bound_residual(1e-3, leave=0.0).flux
        assert flux is not None
        return flux

    def extension(self, values: Expr) -> RowExtensions:
        """Step 1 of the proof."""
        return RowExtensions(self._form, values)

    def error_system(self) -> ErrorSystem:
        """The stiffness. A stiff spring holds the error as a Dirichlet condition does."""
        form, cells, bedding = self._form, self._material.cells, self._material.bedding
        system = error_system(form, _LOWER)
        if bedding is not None:
            heights = np.abs(cells.determinants[bedding.cells]) / bedding.sizes
            for i, held in enumerate(system.held):
                ratios = bedding.matrices[:, i, i] * heights / cells.stiffness_traces[bedding.cells]
                held[form.supports.natural] |= ratios > 5 * form.degree**2
        return system

    def solution_size(self) -> float:
        """The root of twice the strain energy."""
        form = self._form
        if all(t.plain and form.degree_of(t.integrand.diffusion) == 0 for t in form.terms):
            return self._raw_norm
        return form.gradient_norm()

    def diagnosis(self) -> ElasticLeftover:
        """What the last bound found of the discrete residual."""
        return self._diagnosis

    def _balance(
        self, local: CellTerms, wrenches: Wrenches, share: float, reasons: list[str]
    ) -> tuple[StressData, BalancedStress]:
        """The data, enclosed so that what is missed adds about this share, and its stress."""

        def balanced(data: StressData) -> tuple[StressData, BalancedStress]:
            wrenches.balance_free_bodies(data)
            return data, BalancedStress(self._setup, self._material.cells, data)

        data, stress = balanced(self._setup.projector.project())
        if all(part.missed is None for part in data):
            return data, stress
        terms = local.of(data, stress.measured.distances)
        missed = self._norm(terms.pop("quadrature")) + self._norm(np.sqrt(wrenches.unknown(data)))
        if missed <= share * (size := self._norm(*terms.values())):
            return data, stress
        del data, stress
        weights = zip((0.0, *wrenches.per_mean()), local.weights, strict=True)
        data = self._setup.projector.refine([Aim(size, share / 2, *pair) for pair in weights])
        return balanced(self._bounded(data, reasons))

    def _bounded(self, data: StressData, reasons: list[str]) -> StressData:
        """The data without what could not be enclosed, for which a reason is added."""
        form, parts = self._form, []
        for name, part in zip(("stress", "load", "traction"), data, strict=True):
            part, rows = part.bounded()
            failed = np.zeros(form.halo.owned, dtype=bool)
            if part.missed is not None:  # a load that is not square integrable needs more than Korn
                rows = np.union1d(rows, np.flatnonzero(part.missed.singular))
                failed[form.supports.natural[0][rows] if name == "traction" else rows] = True
            if anywhere(form.comm, failed):
                reasons.append(UNENCLOSED.format(name, place_of(form.mesh, failed)))
            parts.append(part)
        return StressData(*parts)

    def _norm(self, *terms: np.ndarray) -> float:
        values = np.sum(terms, axis=0)
        return math.sqrt(total(self._form.comm, values @ values))
