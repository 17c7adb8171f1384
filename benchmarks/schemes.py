"""The guaranteed bound for other schemes: its time over their assembly's, and its sharpness."""

import functools
import sys

import harness

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from dolfinx_recovery import GuaranteedEstimator, guaranteed_estimate

TARGET = 3
CELLS = {2: 80_000, 3: 20_000}  # which a direct solver takes in every scheme
SCHEMES = ["RT 1", "RT 2", "BDM 1", "BDM 2", "DG 1", "DG 2", "CR 1"]
SCHEMES += ["Nitsche 1", "Nitsche 2", "convection 1", "convection 2"]
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT["mat_mumps_icntl_14"] = "200"


def solution(mesh: dolfinx.mesh.Mesh) -> tuple[ufl.core.expr.Expr, float]:
    """The product sin 2πx sin πy, times sin πz in 3D, and its eigenvalue."""
    x = ufl.SpatialCoordinate(mesh)
    waves = np.pi * np.array([2, 1, 1][: len(x)])
    return ufl.product([ufl.sin(k * y) for k, y in zip(waves, x, strict=True)]), waves @ waves


def forms(mesh: dolfinx.mesh.Mesh, scheme: str, degree: int) -> tuple[ufl.Form, ufl.Form, list]:
    """Poisson's equation for that solution, in plain DOLFINx. With convection, b / a = 100."""
    x, n, h = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    (exact, eigenvalue), cell = solution(mesh), mesh.basix_cell()
    f = eigenvalue * exact
    if scheme in ("RT", "BDM"):
        parts = [basix.ufl.element(scheme, cell, degree), basix.ufl.element("DG", cell, degree - 1)]
        space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        (flux, u), (q, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        return (inner(flux, q) + u * div(q) + div(flux) * v) * dx, -f * v * dx, []
    space = fem.functionspace(mesh, (scheme if scheme in ("DG", "CR") else "Lagrange", degree))
    u, v, penalty = ufl.TrialFunction(space), ufl.TestFunction(space), 20 * degree**2
    a = inner(grad(u), grad(v)) * dx
    if scheme == "DG":
        a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * dS
        a += penalty / avg(h) * jump(u) * jump(v) * dS
    if scheme in ("DG", "Nitsche"):
        a += (penalty / h * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
        return a, f * v * dx, []
    if scheme == "convection":
        b = fem.Constant(mesh, np.array([80.0, 60.0, 0.0][: len(x)]))
        a, f = a + dot(b, grad(u)) * v * dx, f + dot(b, grad(exact))
    mesh.topology.create_connectivity(len(x) - 1, len(x))
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    dofs = fem.locate_dofs_topological(space, len(x) - 1, facets)
    return a, f * v * dx, [fem.dirichletbc(0.0, dofs, space)]


def assemble(a: fem.Form, L: fem.Form) -> None:
    """The baseline: create and assemble the matrix and the vector, from compiled forms."""
    matrix = petsc.assemble_matrix(a)
    matrix.assemble()
    matrix.destroy()
    petsc.assemble_vector(L).destroy()


def solved(mesh: dolfinx.mesh.Mesh, name: str) -> tuple:
    """The arguments of the bound."""
    a, L, bcs = forms(mesh, name[:-2], int(name[-1]))
    problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT, petsc_options_prefix="s_")
    return a == L, problem.solve(), bcs


def effectivity(dim: int, name: str) -> float:
    """On 32 × 32 squares or 8³ cubes, whose inner nodes are moved by up to a fifth of a side."""
    n = 32 if dim == 2 else 8
    mesh = harness.structured(dim, (2 * n**2 if dim == 2 else 6 * n**3) - 1)
    x = mesh.geometry.x
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, ((n + 1) ** dim, 3)) / n
    x += noise[mesh.geometry.input_global_indices] * ((x > 1e-9) & (x < 1 - 1e-9))
    equation, uh, bcs = solved(mesh, name)
    gap = grad(solution(mesh)[0]) - (ufl.split(uh)[0] if uh.ufl_shape else grad(uh))
    square = mesh.comm.allreduce(fem.assemble_scalar(fem.form(gap**2 * dx(degree=12))))
    estimate = guaranteed_estimate(equation, uh, bcs)
    return estimate.total / np.sqrt(square) if estimate.guaranteed else np.nan


def main() -> None:
    """Print one row for each scheme, or for those that the arguments name."""
    harness.report(f"{'':17}{'assembly':>10}{'whole call':>14}{'again':>8}{'effectivity':>13}")
    for dim, cells in CELLS.items():
        mesh = harness.structured(dim, cells)
        for name in sys.argv[1:] or SCHEMES:
            equation, *_ = arguments = solved(mesh, name)
            assembly, whole, again = harness.best_times(
                functools.partial(assemble, fem.form(equation.lhs), fem.form(equation.rhs)),
                functools.partial(guaranteed_estimate, *arguments),
                GuaranteedEstimator(*arguments).estimate,
            )
            harness.report(
                f"{dim}D {name:14}{assembly / harness.count_cells(mesh) * 1e6:7.2f} µs"
                f"{whole / assembly:10.2f} ({TARGET}){again / assembly:8.2f}"
                f"{effectivity(dim, name):13.3f}"
            )


if __name__ == "__main__":
    main()
