"""Solve a posed problem, by a method that suits its size and its family."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_recovery._base.expressions.symbolic import is_affine
from dolfinx_recovery._base.solvers.assembled import (
    MULTIGRID,
    LinearSolverError,
    direct_options,
    solve_forms,
)
from dolfinx_recovery._base.solvers.newton import solve_by_tangents, solve_nonlinear
from dolfinx_recovery.adaptivity.posing.posed_problem import Posed

# Unknowns up to which a direct solver is the faster, and up to which it fits in a few gigabytes.
_SMALL = {2: 150_000, 3: 15_000}
_FACTORABLE = {2: 3_000_000, 3: 200_000}

_CG = MULTIGRID | {"ksp_rtol": 1e-12, "ksp_max_it": 500}


class Solver:
    """Solves one problem on one mesh after another. All is collective.

    Attributes:
        options: Those of the last linear solve, which suit its dual too.
    """

    def __init__(self, petsc_options: Mapping[str, Any] | None) -> None:
        self._own, self._failed = dict(petsc_options or {}), 0
        self.options: dict[str, Any] = {}

    def __call__(self, posed: Posed) -> None:
        """Put the solution into ``posed.uh``, or raise."""
        methods = self._methods(posed.uh.function_space)
        start = posed.uh.x.array.copy()
        for self.options in methods:
            try:
                return _solve(posed, self.options)
            except LinearSolverError:
                if self.options is methods[-1]:
                    raise
                posed.uh.x.array[:] = start
                self._failed += 1

    @property
    def dual_options(self) -> dict[str, Any] | None:
        """Those of `options` that are for a KSP, or ``None`` if the default will do."""
        linear = {
            name: value for name, value in self.options.items() if not name.startswith("snes_")
        }
        return None if linear == direct_options() else linear

    def _methods(self, space: fem.FunctionSpace) -> list[dict[str, Any]]:
        """The options to try in turn. What has failed on one mesh is not tried on the next."""
        if {"pc_type", "ksp_type"} & self._own.keys():
            return [self._own]
        unknowns = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
        dim, methods = space.mesh.topology.dim, []
        element = space.ufl_element()
        if element.is_mixed or element.sobolev_space != ufl.H1 or dim == 1:  # none for multigrid
            return [direct_options() | self._own]
        if unknowns > _SMALL[dim]:
            methods += [_CG, _CG | {"ksp_type": "gmres"}]
        if unknowns <= _FACTORABLE[dim]:
            methods.append(direct_options())
        return [method | self._own for method in methods[min(self._failed, len(methods) - 1) :]]


def _solve(posed: Posed, options: Mapping[str, Any]) -> None:
    equation, uh, bcs = posed[:3]
    space, both = uh.function_space, (equation.lhs, equation.rhs)
    lhs, rhs = (side if isinstance(side, ufl.Form) else ufl.Form([]) for side in both)
    if np.iscomplexobj(uh.x.array):
        sides = [side for side in (lhs, -rhs) if side.integrals()]
        trial = {ufl.TrialFunction(space): uh}
        return solve_by_tangents([ufl.replace(side, trial) for side in sides], uh, bcs, options)
    if len(lhs.arguments()) == 2 and len(rhs.arguments()) == 1:
        a, L = lhs, rhs
    elif len((residual := expand_derivatives(lhs - rhs)).arguments()) == 2:
        a, L = ufl.system(residual)
    elif all(is_affine(integral.integrand(), uh) for integral in residual.integrals()):
        uh.x.array[:] = 0
        a, L = ufl.derivative(residual, uh), -residual
    elif space.ufl_element().is_mixed and not any(name.startswith("snes_") for name in options):
        return solve_by_tangents([residual], uh, bcs, options)  # a pressure's level may be free
    else:
        return solve_nonlinear(residual, uh, bcs, options)
    if not (isinstance(L, ufl.Form) and L.integrals()):
        zero = fem.Constant(space.mesh, np.zeros(uh.ufl_shape))
        L = ufl.inner(zero, ufl.TestFunction(space)) * ufl.dx
    uh.x.array[:] = solve_forms(a, L, bcs, options, uh.name, strict=True).x.array
