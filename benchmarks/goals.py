"""The time of a goal's interval, over that of the user's direct solve plus five bounds."""

import functools

import harness

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_recovery import goal_estimate, guaranteed_estimate

OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# The dimension, the degree, whether it is elasticity, and the cells.
CASES = [
    (2, 1, False, 200_000),
    (2, 2, False, 50_000),
    (3, 1, False, 100_000),
    (2, 2, True, 20_000),
]


def compare(dim: int, degree: int, elastic: bool, cells: int) -> None:
    """A body under a load, between two sides that are held at different values."""
    mesh, shape = harness.structured(dim, cells), (dim,) * elastic
    V = fem.functionspace(mesh, ("Lagrange", degree, shape))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    one = fem.Constant(mesh, np.ones(shape))

    def flux(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        if elastic:
            return 2 * ufl.sym(ufl.grad(w)) + ufl.div(w) * ufl.Identity(dim)
        return 2 * ufl.grad(w)

    bcs = []
    for end in (0, 1):
        side = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x, end=end: x[0] == end)
        dofs = fem.locate_dofs_topological(V, dim - 1, side)
        bcs.append(fem.dirichletbc(fem.Constant(mesh, end * one.value), dofs, V))
    ds = ufl.ds(1, subdomain_data=dolfinx.mesh.meshtags(mesh, dim - 1, side, 1))
    a, L = ufl.inner(flux(u), ufl.grad(v)) * ufl.dx, ufl.inner(x[1] * one, v) * ufl.dx

    def solve() -> fem.Function:
        return LinearProblem(
            a, L, bcs=bcs, petsc_options=OPTIONS, petsc_options_prefix="u_"
        ).solve()

    uh = solve()
    goals = [
        ufl.inner(uh, one) * ufl.dx,
        ufl.inner(ufl.dot(flux(uh), ufl.FacetNormal(mesh)), one) * ds,
        ufl.inner(flux(uh), ufl.grad(uh)) * ufl.dx,
    ]
    direct, bound, *times = harness.best_times(
        solve,
        functools.partial(guaranteed_estimate, a == L, uh, bcs),
        *(functools.partial(goal_estimate, a == L, uh, bcs, goal=goal) for goal in goals),
    )
    ratios = "".join(f"{each / (direct + 5 * bound):8.2f}" for each in times)
    label = f"{dim}D P{degree} {'elasticity' if elastic else 'diffusion'}"
    harness.report(f"{label:18}{harness.count_cells(mesh):8}{direct:8.2f}{bound:8.2f}{ratios}")


if __name__ == "__main__":
    harness.report(f"{'':18}   cells solve s bound s    mean    flux  energy (target: at most 1)")
    for case in CASES:
        compare(*case)
