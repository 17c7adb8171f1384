"""The goal's estimate for any form against one Newton step of the same problem."""

from collections.abc import Callable
from typing import Any

import harness
from petsc4py import PETSc

import basix.ufl
import dolfinx
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import curl, div, dx, grad, inner

from dolfinx_recovery import goal_estimate

CELLS = 50_000


class Newton:
    """The baseline: steps with MUMPS. Later ones reuse the first one's analysis of the matrix."""

    def __init__(self, jacobian: fem.Form, residual: fem.Form, bcs: list, uh: fem.Function) -> None:
        self._forms, self._bcs, self._uh = (jacobian, residual), bcs, uh
        self._matrix = petsc.create_matrix(jacobian)
        self._solver = PETSc.KSP().create(self._matrix.comm)
        self._solver.setOperators(self._matrix)
        self._solver.setType("preonly")
        self._solver.pc.setType("lu")
        self._solver.pc.setFactorSolverType("mumps")

    def step(self) -> None:
        """Assemble, factor and solve, on one rank."""
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._forms[0], self._bcs).assemble()
        load = petsc.assemble_vector(self._forms[1])
        petsc.set_bc(load, self._bcs)
        change = load.duplicate()
        self._solver.solve(load, change)
        self._uh.x.array[:] += change.array


def diffusion(u: Any, v: Any, f: Any) -> tuple[ufl.Form, ufl.Form]:
    """The residual and the goal for a conductivity that grows with the temperature."""
    return (inner((1 + u**2) * grad(u), grad(v)) - inner(10 * f[0], v)) * dx, u * dx


def neo_hookean(u: Any, v: Any, f: Any) -> tuple[ufl.Form, ufl.Form]:
    """The same for a body under a load, and its stored energy."""
    deformation = ufl.Identity(2) + grad(u)
    volume = ufl.ln(ufl.det(deformation))
    energy = (inner(deformation, deformation) / 2 - 1 - volume + volume**2) * dx(degree=4)
    return ufl.derivative(energy, u, v) - inner(f, v) * dx, energy


def navier_stokes(w: Any, test: Any, f: Any) -> tuple[ufl.Form, ufl.Form]:
    """The same for a stirred flow, and its dissipation."""
    (u, p), (v, q) = ufl.split(w), ufl.split(test)
    F = inner(grad(u), grad(v)) + inner(grad(u) * u - 100 * f, v) - p * div(v) - div(u) * q
    return F * dx, inner(grad(u), grad(u)) * dx


def curl_curl(u: Any, v: Any, f: Any) -> tuple[ufl.Form, ufl.Form]:
    """The same for an eddy current, and its magnetic energy."""
    return (inner(curl(u), curl(v)) + inner(u - f, v)) * dx, inner(curl(u), curl(u)) * dx


def compare(label: str, mesh: dolfinx.mesh.Mesh, element: Any, forms: Callable[..., Any]) -> None:
    """Print the times of a Newton step and of the estimate, with the sides x = 0 and y = 0 held."""
    space, x = fem.functionspace(mesh, element), ufl.SpatialCoordinate(mesh)
    uh, load = fem.Function(space), ufl.as_vector([ufl.sin(3 * x[1]), x[0] * x[1]])
    F, goal = forms(uh, ufl.TestFunction(space), load)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] * x[1] < 1e-12)
    held = space.sub(0) if space.ufl_element().is_mixed else space
    dofs = fem.locate_dofs_topological(held, 1, facets)
    if held is space:
        bcs = [fem.dirichletbc(fem.Function(space), dofs)]
    else:
        bcs = [fem.dirichletbc(fem.Function(space), [dofs, dofs], held)]
    jacobian, residual = fem.form(ufl.derivative(F, uh)), fem.form(-F)
    kept = Newton(jacobian, residual, bcs, uh)
    for _ in range(4):
        kept.step()
    first, later, estimate = harness.best_times(
        lambda: Newton(jacobian, residual, bcs, uh).step(),
        kept.step,
        lambda: goal_estimate(F == 0, uh, bcs, goal=goal),
        repeats=2,
    )
    harness.report(
        f"{label:<22}{first:8.2f}{later:8.2f}{estimate:10.2f}"
        f"{estimate / first:10.2f}{estimate / later:10.2f}"
    )


def main() -> None:
    """Print one row for each problem."""
    mesh = harness.structured(2, CELLS)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, None))]
    harness.report(f"{'seconds':<22}   first   later  estimate   / first   / later")
    compare("diffusion, P1", mesh, ("Lagrange", 1), diffusion)
    compare("diffusion, P2", mesh, ("Lagrange", 2), diffusion)
    compare("neo-Hookean, P1", mesh, ("Lagrange", 1, (2,)), neo_hookean)
    compare("curl-curl, degree 1", mesh, ("N1curl", 1), curl_curl)
    compare("Navier-Stokes, P2-P1", mesh, basix.ufl.mixed_element(parts), navier_stokes)


if __name__ == "__main__":
    main()
