# # A capacitance, certified to five digits
#
# A square conductor runs inside a square shield of twice its side. Its capacitance per unit length,
# over the permittivity, is the energy $\int |\nabla u|^2$ of the potential for a voltage of 1. A
# conformal map gives 10.234093. One call refines the mesh until the interval is narrow enough.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

from dolfinx_recovery import plot, solve_to_tolerance

comm = MPI.COMM_WORLD
square = dolfinx.mesh.create_rectangle(comm, [(-2, -2), (2, 2)], (8, 8))
cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
centres = dolfinx.mesh.compute_midpoints(square, 2, cells)
mesh = dolfinx.mesh.create_submesh(square, 2, cells[np.abs(centres).max(axis=1) > 1])[0]

V = fem.functionspace(mesh, ("Lagrange", 2))
uh, v = fem.Function(V, name="potential"), ufl.TestFunction(V)


def held(radius, voltage):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x).max(axis=0), radius))
    return fem.dirichletbc(dolfinx.default_scalar_type(voltage), dofs, V)


result = solve_to_tolerance(
    inner(grad(uh), grad(v)) * dx == 0,
    uh,
    [held(1, voltage=1), held(2, voltage=0)],
    goal=inner(grad(uh), grad(uh)) * dx,
    relative_tolerance=1e-6 if "--small" in sys.argv else 1e-7,
)

if comm.rank == 0:
    print(result)
    print("The capacitance is between {:.7f} and {:.7f}".format(*result.estimate.interval))

# The field is infinite at the conductor's corners, which is where the cells have gone.

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(result.solution, axes[0])
plot.mesh(result.mesh, axes[1])
plot.convergence(result, axes[2])
if comm.rank == 0:
    axes[0].set_title("potential")
    axes[2].set_ylabel("half width")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/capacitance.png")
