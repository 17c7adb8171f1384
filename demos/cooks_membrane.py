# # Cook's membrane, with its work enclosed
#
# A tapered panel is clamped on the left, and sheared by a total force of 1 on the right. It is in
# plane strain with $E = 1$. The work of the load is the mean deflection of the right edge, and
# the estimate is an interval that provably holds its exact value.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import plot, solve_to_tolerance

comm = MPI.COMM_WORLD
mesh = dolfinx.mesh.create_unit_square(comm, 8, 8)
x, y, _ = mesh.geometry.x.T.copy()
mesh.geometry.x[:, :2] = np.column_stack([48 * x, 44 * x + y * (44 - 28 * x)])


def panel(degree, poisson):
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
    uh = fem.Function(V)
    return {"equation": a == L, "uh": uh, "bcs": bcs, "goal": uh[1] / 16 * ds}


# The mesh is adapted until the interval is narrow.

result = solve_to_tolerance(**panel(2, 1 / 3), tolerance=2e-3 if "--small" in sys.argv else 1e-5)
if comm.rank == 0:
    print("The work is between {:.6f} and {:.6f}".format(*result.estimate.interval))

# Rubber has $\nu = 0.4999$, and its work is 18.567. Linear elements lock there, and find a fraction
# of that. The interval holds the true value all the same.

rubber = solve_to_tolerance(**panel(1, 0.4999), max_steps=1, progress=False).estimate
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
