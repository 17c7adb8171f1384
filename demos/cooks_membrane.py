# # Cook's membrane, with its work enclosed
#
# A tapered panel is clamped on the left, and sheared by a total force of 1 on the right. It is in
# plane strain with $E = 1$. The work of the load is the mean deflection of the right edge, and
# `goal_estimate` gives an interval that provably holds its exact value.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_recovery import adapt, goal_estimate, plot

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_square(comm, 8, 8)
x, y, _ = mesh.geometry.x.T.copy()
mesh.geometry.x[:, :2] = np.column_stack([48 * x, 44 * x + y * (44 - 28 * x)])


def solve(mesh, degree=2, poisson=1 / 3):
    V = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu = fem.Constant(mesh, dolfinx.default_scalar_type(0.5 / (1 + poisson)))
    lam = fem.Constant(mesh, 2 * mu.value * poisson / (1 - 2 * poisson))
    sigma = 2 * mu * ufl.sym(ufl.grad(u)) + lam * ufl.div(u) * ufl.Identity(2)
    right = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 48))
    ds = ufl.ds(1, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, right, 1))
    a, L = ufl.inner(sigma, ufl.grad(v)) * ufl.dx, ufl.inner(1 / 16, v[1]) * ds
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(fem.Function(V), left)]
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    problem = petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="cook_"
    )
    uh = problem.solve()
    estimate = goal_estimate(a == L, uh, bcs, goal=uh[1] / 16 * ds)
    intervals.append(estimate.interval)
    return uh, estimate


# The mesh is adapted until the interval is narrow.

intervals = []
result = adapt(solve, mesh, tolerance=2e-3 if "--small" in sys.argv else 1e-5)

if comm.rank == 0:
    print("    cells      at least       at most")
    for step, (least, most) in zip(result.history, intervals, strict=True):
        print(f"{step.cells:>9} {least:>13.7f} {most:>13.7f}")

# Rubber has $\nu = 0.4999$, and its work is 18.567. Linear elements lock there, and find a fraction
# of that. The interval holds the true value all the same.

rubber = solve(mesh, degree=1, poisson=0.4999)[1]
if comm.rank == 0:
    print("Rubber, with locked elements: between {:.2f} and {:.2f}".format(*rubber.interval))

# The estimate's `flux` is a stress that balances the load in every cell.

stress = result.estimate.flux
figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(ufl.max_value(ufl.real(stress[0, 0]), -0.3), axes[0])
plot.mesh(result.mesh, axes[1])
plot.convergence(result, axes[2])
if comm.rank == 0:
    axes[0].set_title(r"balanced stress $\sigma_{xx}$, cut off at $-0.3$")
    axes[2].set_ylabel("half width")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/cooks_membrane.png")
