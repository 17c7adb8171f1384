"""Nonlinear solves: by PETSc's SNES in real numbers, and by damped steps in complex ones."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_recovery._base.collective import total
from dolfinx_recovery._base.compat import assemble_with_conditions
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.solvers.assembled import (
    LinearSolverError,
    configure,
    destroyed_with,
    suggest_rigid_motions,
    to_petsc,
)
from dolfinx_recovery._base.solvers.tangent import Tangent, assembled
from dolfinx_recovery._base.systems.derivatives import derivatives

_NEWTON = {"snes_type": "newtonls", "snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_max_it": 50}


def solve_nonlinear(
    F: ufl.Form, uh: fem.Function, bcs: Sequence[fem.DirichletBC], options: Mapping[str, Any]
) -> None:
    """Solve ``F == 0`` in place, starting from the values of ``uh``. Collective.

    Raises:
        RuntimeError: If the iteration does not converge.
    """
    space, bcs, values = uh.function_space, list(bcs), uh.x.array
    owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    residual, jacobian = compile_form(F), compile_form(ufl.derivative(F, uh))
    entries = fem.create_matrix(jacobian)

    def take(x: PETSc.Vec) -> None:
        values[:owned] = x.array_r.real
        uh.x.scatter_forward()

    def assemble_residual(_snes: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        take(x)
        vector = fem.assemble_vector(residual)
        # The first step goes to the boundary values along the tangent, which leaves no kink.
        fem.apply_lifting(vector.array, [jacobian], [bcs], [values], -1.0)
        vector.scatter_reverse(la.InsertMode.add)
        for bc in bcs:
            bc.set(vector.array, values, -1.0)
        b.array_w[:] = vector.array[:owned]

    def assemble_jacobian(_snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, _P: PETSc.Mat) -> None:
        take(x)
        entries.set_value(0.0)
        assemble_with_conditions(entries, jacobian, bcs)
        with ExitStack() as scratch:
            new = destroyed_with(scratch, to_petsc(entries, entries.data, space.mesh.comm))
            new.copy(J, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    with ExitStack() as stack:
        matrix = destroyed_with(
            stack, to_petsc(entries, np.ones_like(entries.data), space.mesh.comm)
        )
        suggest_rigid_motions(matrix, space)
        x, b = (destroyed_with(stack, vector) for vector in matrix.createVecs())
        snes = destroyed_with(stack, PETSc.SNES().create(space.mesh.comm))
        snes.setFunction(assemble_residual, b)
        snes.setJacobian(assemble_jacobian, matrix)
        configure(stack, snes, {**_NEWTON, **options})
        x.array_w[:] = values[:owned]
        snes.solve(None, x)
        take(x)
        reason, reasons = snes.getConvergedReason(), PETSc.SNES.ConvergedReason
    if reason < 0:
        name = next(name for name, value in vars(reasons).items() if value == reason)
        raise (LinearSolverError if reason == reasons.DIVERGED_LINEAR_SOLVE else RuntimeError)(
            f"Newton's method failed ({name}): start from a better uh, check that the problem has "
            "one solution, or pass other petsc_options."
        )
    for bc in bcs:
        bc.set(values)
    uh.x.scatter_forward()


def solve_by_tangents(
    sides: Sequence[ufl.Form],
    uh: fem.Function,
    bcs: Sequence[fem.DirichletBC],
    options: Mapping[str, Any] | None = None,
) -> None:
    """Make the sum of some forms zero, in place, where a SNES cannot. Collective.

    They may be complex on a real build, and need not be holomorphic. A level that nothing holds
    keeps its mean. Of a SNES's options, ``snes_max_it`` and ``snes_stol`` count.

    Raises:
        RuntimeError: If the iteration does not converge.
    """
    space, comm, scalar = uh.function_space, uh.function_space.mesh.comm, uh.x.array.dtype.type
    settings: dict[str, Any] = {**_NEWTON, **(options or {})}
    linear_options = {k: v for k, v in settings.items() if not k.startswith("snes_")}
    changes = derivatives(sum(side for side in sides if uh in side.coefficients()), uh)
    residual, jacobian = ([compile_form(f, scalar) for f in forms] for forms in (sides, changes))
    x = uh.x.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
    values = np.full_like(uh.x.array, np.nan)
    for bc in bcs:
        bc.set(values)
    held = ~np.isnan(values[: len(x)])

    def norm(vector: np.ndarray) -> float:
        return math.sqrt(total(comm, np.abs(vector) ** 2))

    def residual_at(place: np.ndarray) -> np.ndarray:
        x[:] = place
        uh.x.scatter_forward()
        return assembled(residual)

    load = residual_at(x)
    for _ in range(int(settings["snes_max_it"])):
        with ExitStack() as stack:
            tangent, start = Tangent(stack, space, jacobian, held, linear_options), x.copy()
            gap = np.where(held, values[: len(x)] - x, 0)
            step = gap - tangent.solve(load + tangent.times(gap))
            # Deuflhard's test: the next step, with this matrix, must be the shorter one.
            for share in 0.5 ** np.arange(12):
                load = residual_at(start + share * step)
                if uh not in changes[0].coefficients():
                    return
                if not math.isfinite(norm(load)):
                    continue
                rest = (1 - share) * gap
                rest -= tangent.solve(load + tangent.times(rest))
                if norm(rest) <= float(settings["snes_stol"]) * norm(x):
                    residual_at(x + rest)
                    return
                if norm(rest) < (1 - share / 4) * norm(step):
                    break
            else:
                break
    raise RuntimeError(
        "Newton's method failed: start from a better uh, check that the problem has one solution, "
        "or pass other petsc_options."
    )
