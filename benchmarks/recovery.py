"""Recovery of the gradient against its L2 projection."""

import harness

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_recovery import GradientRecovery, recover_gradient

# The largest ratios to the projection that we accept, by dimension and degree.
WHOLE_CALL = {(2, 1): 1 / 4, (2, 2): 1 / 5, (3, 1): 1 / 3, (3, 2): 1 / 10}
APPLY = 1 / 20


def smooth_function(mesh: dolfinx.mesh.Mesh, degree: int) -> fem.Function:
    """The interpolant of sin 2πx sin πy."""
    uh = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    uh.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
    return uh


def project(uh: fem.Function) -> fem.Function:
    """The baseline: the L2 projection of the gradient, by Jacobi-CG to 1e-10."""
    mesh, degree = uh.function_space.mesh, uh.function_space.ufl_element().degree
    space = fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))
    g, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    return petsc.LinearProblem(
        ufl.inner(g, w) * ufl.dx,
        ufl.inner(ufl.grad(uh), w) * ufl.dx,
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10},
        petsc_options_prefix="projection_",
    ).solve()


def compare(label: str, mesh: dolfinx.mesh.Mesh, degree: int) -> None:
    """Print the times of a whole call and of a repeated one, and their ratios to the baseline."""
    uh, dim = smooth_function(mesh, degree), mesh.topology.dim
    recovery = GradientRecovery(uh.function_space)
    times = harness.best_times(
        lambda: project(uh), lambda: recover_gradient(uh), lambda: recovery.apply(uh)
    )
    projection, whole, again = np.array(times) * 1e6 / harness.count_cells(mesh)
    harness.report(
        f"{label}{projection:10.3f}{whole:10.3f}{again:10.3f}"
        f"{whole / projection:10.3f} ({WHOLE_CALL[dim, degree]:.2f})"
        f"{again / projection:8.3f} ({APPLY:.2f})"
    )


def main() -> None:
    """Print one row for each mesh and degree."""
    harness.report(
        f"{'µs a cell':<19}{'project':>10}{'recover':>10}{'apply':>10}  ratios (targets)"
    )
    for label, _, mesh, degree in harness.cases():
        compare(label, mesh, degree)


if __name__ == "__main__":
    main()
