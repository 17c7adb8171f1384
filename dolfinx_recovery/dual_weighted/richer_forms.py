"""The residual, the goal and their derivatives in the richer space."""

import functools
import operator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from dolfinx_recovery._base.functions import with_fresh_ghosts
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.scalars import RealCopies
from dolfinx_recovery._base.solvers.tangent import assembled
from dolfinx_recovery._base.systems.derivatives import derivatives
from dolfinx_recovery._base.systems.fields import fields_of
from dolfinx_recovery._base.systems.system import System
from dolfinx_recovery.dual_weighted.richer_space import RicherSpace
from dolfinx_recovery.recovery.arguments import HIGHEST_DEGREE
from dolfinx_recovery.recovery.raw.cell_polynomials import stored_points
from dolfinx_recovery.recovery.raw.field_values import as_polynomials


class RicherForms:
    """Compiled forms of one Function, whose values `move_to` sets. All is collective.

    Args:
        system: The user's problem.
        goal: The user's goal.
        richer: The space.
        copies: Real copies of complex data, if the problem is real.

    Attributes:
        jacobian: As `Tangent` takes it.
    """

    def __init__(
        self, system: System, goal: ufl.Form, richer: RicherSpace, copies: RealCopies | None
    ) -> None:
        self._system, self._richer, self._copies = system, richer, copies
        self._unknown = unknown = richer.function()
        self.comm, self.halo = system.comm, richer.halo
        self._compile = functools.partial(compile_form, dtype=unknown.x.array.dtype.type)
        sides = [sign * self._rewritten(form, unknown) for form, sign in system.sides]
        self._residual = [self._compile(side) for side in sides]
        self.jacobian = self._jacobian(sides, unknown)
        goal = self._rewritten(expand_derivatives(goal), unknown)
        slopes = derivatives(goal, unknown)
        if any(form.empty() for form in slopes):
            raise ValueError("the goal's derivative is zero: it must vary smoothly with uh.")
        self._goal, self._slopes = self._compile(goal), [self._compile(form) for form in slopes]

    def move_to(self, values: np.ndarray) -> None:
        """Set the Function at which all forms are taken."""
        self._richer.assign(self._unknown, values)

    def residual(self) -> np.ndarray:
        """The residual at each dof."""
        return assembled(self._residual)

    def goal(self) -> Any:
        """The goal's value."""
        return self._system.comm.allreduce(fem.assemble_scalar(self._goal))

    def gradients(self) -> list[np.ndarray]:
        """The gradient of the goal's real part and, in complex numbers, of its imaginary part."""
        slopes = [assembled([form]) for form in self._slopes]
        if len(slopes) == 1:
            return slopes
        return [part(slopes[0]) + 1j * part(slopes[1]) for part in (np.real, np.imag)]

    def own_residual(self, weights: list[fem.Function]) -> float:
        """The real part of the residual as the user's solver saw it, tested with some Functions."""
        system, found = self._system, 0.0
        for form, sign in system.sides:
            wholes = (weights, system.functions)
            changes = {a: wholes[a.number()][a.part() or 0] for a in form.arguments()}
            form = with_fresh_ghosts(ufl.replace(form, changes), system.comm)
            form = form if self._copies is None else self._copies.of(form, "the equation")
            found += sign * np.real(fem.assemble_scalar(self._compile(form)))
        return system.comm.allreduce(found)

    def own_jacobian(self) -> list[fem.Form]:
        """`jacobian` at the user's solution, in its own space, which is the only one."""
        (uh,) = self._system.functions
        unknown = fem.Function(uh.function_space, dtype=self._unknown.x.array.dtype)
        unknown.x.array[:] = uh.x.array if self._copies is None else uh.x.array.real
        unknown.x.scatter_forward()
        sides = [sign * self._rewritten(form, unknown) for form, sign in self._system.sides]
        return self._jacobian(sides, unknown)

    def _jacobian(self, sides: list[ufl.Form], unknown: fem.Function) -> list[fem.Form]:
        varying = [side for side in sides if unknown in side.coefficients()]
        forms = derivatives(functools.reduce(operator.add, varying), unknown)
        return [self._compile(form) for form in forms]

    def _rewritten(self, form: ufl.Form, unknown: fem.Function) -> ufl.Form:
        system, test = self._system, ufl.TestFunction(unknown.function_space)
        integrals = []
        for old in form.integrals():
            for new in system.rewritten(ufl.Form([old]), unknown, test).integrals():
                richer = unknown is self._unknown
                integrals.append(new.reconstruct(metadata=self._rule(old, new)) if richer else new)
        form = ufl.Form(integrals)
        changes = {f: self._data(f) for f in form.coefficients() if f is not unknown}
        form = ufl.replace(form, changes)
        return form if self._copies is None else self._copies.of(form, "the equation")

    def _data(self, function: fem.Function) -> Any:
        """A coefficient that has values everywhere, in ghost cells too."""
        if (points := stored_points(function, "a coefficient")) is None:
            return with_fresh_ghosts(function, self._system.comm)
        function = as_polynomials(self._system.mesh, function, points, HIGHEST_DEGREE)
        function.x.scatter_forward()
        return function

    def _rule(self, old: ufl.Integral, new: ufl.Integral) -> dict[str, Any]:
        """A rule that is finer than the user's, and integrates the richer matrix."""
        if old.integral_type() == "vertex":
            return old.metadata()
        mesh, given = self._system.mesh, old.metadata().get("quadrature_degree", -1)
        own = given if given >= 0 else estimate_total_polynomial_degree(old.integrand())
        full = estimate_total_polynomial_degree(new.integrand())
        elements = [field.ufl_element() for field in fields_of(self._richer.space)]
        least = 2 * max(element.embedded_superdegree for element in elements)
        degree = min(full, max(own + 2, least))
        bent = 0 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 2
        return {"quadrature_degree": int(max(degree + bent, given))}
