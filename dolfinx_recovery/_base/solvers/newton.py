"""Nonlinear solves by PETSc's SNES, on forms that DOLFINx assembles in real numbers."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery._base.solvers.assembled import (
    LinearSolverError,
    configure,
    destroyed_with,
    suggest_rigid_motions,
    to_petsc,
)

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
        fem.assemble_matrix(entries, jacobian, bcs=bcs).scatter_reverse()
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
