# # The L-shape, to a guaranteed tolerance
#
# $-\Delta u = 1$ on $(-1, 1)^2$ without its lower right quarter, with $u = 0$ on the boundary
# (Kim 2023, Example 2). The gradient is infinite at the inner corner, so on uniform meshes the
# error falls as $N^{-1/3}$ in the number of unknowns. Adapted meshes restore the $N^{-1}$ of
# quadratic elements.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, adapt, guaranteed_estimate, plot

comm = MPI.COMM_WORLD
square = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (4, 4))
cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = dolfinx.mesh.compute_midpoints(square, 2, cells).T
mesh = dolfinx.mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]

# `adapt` needs one function, from a mesh to a solution and its estimate. This one also records the
# true error, which follows from the known value of $\|\nabla u\|^2$ by Galerkin orthogonality.

ENERGY = 0.214075802680976
records = []


def solve(mesh):
    problem = Diffusion(mesh, degree=2, f=1)
    uh = problem.solve()
    estimate = guaranteed_estimate(problem.equation, uh, problem.bcs)

    energy = comm.allreduce(fem.assemble_scalar(fem.form(ufl.grad(uh) ** 2 * ufl.dx)).real)
    dofs = uh.function_space.dofmap.index_map.size_global
    records.append((dofs, np.sqrt(ENERGY - energy), estimate.total))
    return uh, estimate


result = adapt(solve, mesh, tolerance=5e-4 if "--small" in sys.argv else 2e-4)

# The bound holds on every mesh, and ends within a few percent of the error.

if comm.rank == 0:
    print("     dofs       error       bound   ratio")
    for dofs, error, bound in records:
        print(f"{dofs:>9} {error:>11.4e} {bound:>11.4e} {bound / error:>7.3f}")
    print(result)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(result.solution, axes[0])
plot.mesh(result.mesh, axes[1])
plot.convergence(result, axes[2])
if comm.rank == 0:
    cells = [step.cells for step in result.history]
    axes[2].loglog(cells, np.array(records)[:, 1], "--", label="true error")
    axes[2].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/l_shape.png")
