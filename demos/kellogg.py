# # Kellogg's checkerboard
#
# $-\nabla \cdot (a \nabla u) = 0$ on $(-1, 1)^2$, where $a$ is about 161 in the first and third
# quadrants and 1 in the others. The solution $u = r^{0.1} \mu(\theta)$ is so rough that on uniform
# meshes the error falls as $N^{-0.05}$. Adapted meshes approach the $N^{-1/2}$ of linear elements.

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
CONTRAST, POWER, RHO, SIGMA = 161.4476387975881, 0.1, np.pi / 4, -14.92256510455152


def exact(mesh):
    x = ufl.SpatialCoordinate(mesh)
    theta = ufl.atan2(-x[1], -x[0]) + np.pi
    sizes = np.cos(POWER * np.array([np.pi / 2 - SIGMA, RHO, SIGMA, np.pi / 2 - RHO]))
    shifts = [np.pi / 2 - RHO, np.pi - SIGMA, np.pi + RHO, 3 * np.pi / 2 + SIGMA]
    mu = sizes[0] * ufl.cos(POWER * (theta - shifts[0]))
    for k in (1, 2, 3):
        later = sizes[k] * ufl.cos(POWER * (theta - shifts[k]))
        mu = ufl.conditional(theta > k * np.pi / 2, later, mu)
    return ufl.dot(x, x) ** (POWER / 2) * mu


# The two materials are cell tags on the first mesh, which `adapt` carries along.

mesh = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (4, 4))
cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 2, cells).T
materials = dolfinx.mesh.meshtags(mesh, 2, cells, np.where(x * y > 0, 1, 2).astype(np.int32))

# The boundary values are not piecewise linear. With `dirichlet_data`, the bound includes the error
# of interpolating them. The true error needs no quadrature at the singularity, since
# $\|a^{1/2} \nabla (u - u_h)\|^2 = \|a^{1/2} \nabla u_h\|^2 + \int_{\partial\Omega} (u - 2 u_h)
# a \nabla u \cdot n$.

errors = []


def solve(mesh, materials):
    a, u = fem.Function(fem.functionspace(mesh, ("DG", 0))), exact(mesh)
    a.x.array[materials.indices] = np.where(materials.values == 1, CONTRAST, 1)
    a.x.scatter_forward()
    problem = Diffusion(mesh, a=a, dirichlet=u)
    uh = problem.solve()

    flux = a * ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh))
    square = a * ufl.grad(uh) ** 2 * ufl.dx + (u - 2 * uh) * flux * ufl.ds(degree=12)
    errors.append(np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(square)).real)))
    return uh, guaranteed_estimate(problem.equation, uh, problem.bcs, dirichlet_data=u)


max_cells = 4_000 if "--small" in sys.argv else 30_000
result = adapt(solve, mesh, tags=[materials], max_steps=150, max_cells=max_cells)

if comm.rank == 0:
    print("    cells       error       bound   ratio")
    for step, error in zip(result.history, errors, strict=True):
        print(f"{step.cells:>9} {error:>11.4e} {step.total:>11.4e} {step.total / error:>7.3f}")
    print(result)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(result.solution, axes[0])
plot.mesh(result.mesh, axes[1])
plot.convergence(result, axes[2])
if comm.rank == 0:
    axes[2].loglog([step.cells for step in result.history], errors, "--", label="true error")
    axes[2].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/kellogg.png")
