"""An estimate for the elastic problems that the proof does not cover, from a richer space."""

import math

import numpy as np
from dolfinx import fem

from dolfinx_recovery._base.collective import anywhere, total
from dolfinx_recovery._base.expressions.symbolic import Expr
from dolfinx_recovery._base.forms.terms import NONLINEAR
from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.mesh.patches import chunks_of
from dolfinx_recovery._base.solvers.cg import Stop
from dolfinx_recovery.bounds.elasticity.boundary_values import RowExtensions
from dolfinx_recovery.bounds.elasticity.error_system import error_system
from dolfinx_recovery.bounds.elasticity.leftover import ElasticLeftover
from dolfinx_recovery.bounds.family import ErrorSystem, ResidualBound
from dolfinx_recovery.bounds.lower_bound import ErrorFunction
from dolfinx_recovery.equilibration.stress.compliance import unpacking
from dolfinx_recovery.equilibration.stress.elastic_law import Stiffness

BOXES = "The bound for elasticity is not proven on quadrilaterals or hexahedra."
CURVED = "The bound for elasticity is not proven on curved cells."
_STOP = Stop(steps=100)


def is_proven(form: WeakForm) -> bool:
    """Whether the balanced stress serves a vector form."""
    return form.geometry.simplex and form.geometry.affine and NONLINEAR not in form.reasons


class UnprovenElasticity:
    """The `Family` of quadrilaterals, hexahedra, curved cells and hyperelastic forms.

    It solves roughly for the error in the space of one degree more, with the tangent stiffness.
    """

    def __init__(self, form: WeakForm) -> None:
        self._form, self._stiffness, self._error = form, Stiffness(form), ErrorFunction(form)
        self._stiffnesses = np.zeros(0)

    def bound_residual(self, share: float, enough: float = 0.0) -> ResidualBound:
        """The energy of that error on each cell."""
        form, reasons = self._form, self._stiffness.check()
        system, w = self.error_system(), self._error.w
        self._error.solve(system)
        if anywhere(form.comm, not self._error.finite):
            raise ValueError(
                "the form is NaN or infinite somewhere: check its load and its stress."
            )
        table, nodes = system.basis.table, w.function_space.dofmap.list[: form.halo.owned]
        squares = np.empty(len(nodes))
        for cells in chunks_of(np.arange(len(nodes)), table[..., 0].size):
            dofs = w.x.array.reshape(-1, form.geometry.dim)[nodes[cells]].reshape(len(cells), -1)
            fields = np.tensordot(dofs, table, (1, 2))
            metric = np.tensordot(system.metric[cells], unpacking(len(table)), 1)
            squares[cells] = np.abs(np.sum(fields * (metric @ fields), axis=(1, 2)))

        self._stiffnesses = np.abs(
            system.metric @ np.trace(unpacking(len(table)), axis1=1, axis2=2)
        )
        values = form.solution.x.array.reshape(-1, form.geometry.dim)
        levels = np.sum(values[form.space.dofmap.list[: len(nodes), 0]] ** 2, axis=1)
        scale = form.degree * math.sqrt(total(form.comm, self._stiffnesses @ levels))
        reasons = [*form.reasons, *reasons, *[BOXES] * (not form.geometry.simplex)]
        reasons += [CURVED] * form.geometry.curved
        parts = {"flux": total(form.comm, squares), "algebraic": 0.0, "quadrature": 0.0}
        return ResidualBound(squares, parts, tuple(reasons), None, scale)

    def balanced_flux(self) -> fem.Function:
        """There is none."""
        raise NotImplementedError(
            "a balanced stress is made for linear elasticity on straight triangles and tetrahedra "
            "only. recover_field gives a better stress than the raw one on any mesh."
        )

    def extension(self, values: Expr) -> RowExtensions:
        """An extension of each component."""
        return RowExtensions(self._form, values)

    def error_system(self) -> ErrorSystem:
        """The tangent stiffness."""
        return error_system(self._form, _STOP)

    def solution_size(self) -> float:
        """The root of twice the strain energy."""
        return self._form.gradient_norm()

    def diagnosis(self) -> ElasticLeftover:
        """What DOLFINx assembles of the residual."""
        return ElasticLeftover(self._form, self._form.assembled_residual(), self._stiffnesses)
