"""The time of a step's bound, over that of the steady bound on the same step's elliptic problem."""

import harness

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_recovery import GuaranteedEstimator, TransientEstimator

STEP, STEPS = 0.02, 5


def measure(mesh: dolfinx.mesh.Mesh, degree: int, theta: float) -> tuple[float, float]:
    """The best seconds of both, from the third step on, for a load that changes in time."""
    space, dim = fem.functionspace(mesh, ("Lagrange", degree)), mesh.topology.dim
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    time, uh, old = fem.Constant(mesh, 0.0), fem.Function(space), fem.Function(space)

    def load(t: ufl.core.expr.Expr) -> ufl.Form:
        return (
            ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.sin(5 * t) ** 2 * v * ufl.dx
        )

    def stiffness(w: ufl.core.expr.Expr) -> ufl.Form:
        return ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx

    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, facets), space)]
    a = u / STEP * v * ufl.dx + theta * stiffness(u)
    L = old / STEP * v * ufl.dx + load(time - (1 - theta) * STEP)
    L = L - (1 - theta) * stiffness(old) if theta < 1 else L
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13}
    problem = LinearProblem(a, L, bcs=bcs, u=uh, petsc_options=options, petsc_options_prefix="t_")
    steady = GuaranteedEstimator(a == L, uh, bcs)
    transient = TransientEstimator(stiffness(u) == load(time), uh, bcs, time=time)
    times = []
    for _ in range(STEPS):
        old.x.array[:], time.value = uh.x.array, time.value + STEP
        problem.solve()
        times.append([harness.seconds(call) for call in (steady.estimate, transient.step)])
    return tuple(np.min(times[2:], axis=0))


def main() -> None:
    """Print one row for each mesh and degree, with the target in brackets."""
    harness.report(
        f"{'':8}{'cells':>8}{'step() / estimate(): backward Euler':>38}{'Crank-Nicolson':>18}"
    )
    for dim, degree in harness.CASES:
        mesh = harness.structured(dim, 100_000 if dim == 2 else 50_000)
        ratios = [step / steady for steady, step in (measure(mesh, degree, t) for t in (1, 0.5))]
        cells = harness.count_cells(mesh)
        harness.report(f"{dim}D P{degree}   {cells:8}{ratios[0]:34.2f} (4){ratios[1]:14.2f} (4)")


if __name__ == "__main__":
    main()
