# # The drag of a cylinder
#
# Schäfer and Turek's benchmark 2D-1 is the steady flow round a cylinder in a channel, at the
# Reynolds number 20. Its drag coefficient is 5.57953523384. No proof covers the Navier–Stokes
# equations, so `solve_to_tolerance` steers by [the weighted residual](../any_form.md).

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.tri import Triangulation
from ufl import div, dx, grad, inner

from dolfinx_recovery import plot, refine, solve_to_tolerance

comm = MPI.COMM_WORLD
DRAG = 5.57953523384

# ## A coarse mesh of curved cells
#
# Two rings of eight points go into a grid, and the cells at the cylinder's centre are cut out.

CENTRE, RADIUS = np.array([0.2, 0.2, 0]), 0.05
INLET, WALLS, CYLINDER, OUTLET = 1, 2, 3, 4


def onto_cylinder(x):
    rays = x.T - CENTRE[: len(x)]
    return (CENTRE[: len(x)] + RADIUS * rays / np.linalg.norm(rays, axis=1, keepdims=True)).T


ring = np.exp(2j * np.pi * np.arange(8) / 8)
grid = np.add.outer([0, 0.2, 0.4, 0.7, 1.1, 1.6, 2.2], [0, 0.2j, 0.41j]).ravel()
z = np.concatenate([grid, 0.2 + 0.2j + RADIUS * ring, 0.2 + 0.2j + 0.12 * ring * 1j**0.25])
cells = Triangulation(z.real, z.imag).triangles
cells = cells[np.abs(z[cells] - 0.2 - 0.2j).min(axis=1) > 0]
nodes = np.hstack([z[cells], (z[cells[:, [1, 0, 0]]] + z[cells[:, [2, 2, 1]]]) / 2])
z, cells = np.unique(nodes, return_inverse=True)
points, cells = np.column_stack([z.real, z.imag]), cells.reshape(-1, 6)
inside = np.abs(z - 0.2 - 0.2j) < RADIUS
points[inside] = onto_cylinder(points[inside].T).T
if comm.rank > 0:
    points, cells = points[:0], cells[:0]
domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
coarse = dolfinx.mesh.create_mesh(comm, cells, x=points, e=domain)

facets = dolfinx.mesh.locate_entities_boundary(coarse, 1, lambda x: x[0] > -1)
x, y, _ = dolfinx.mesh.compute_midpoints(coarse, 1, facets).T
values = np.select([x < 0.01, x > 2.19, abs(y - 0.2) > 0.1], [INLET, OUTLET, WALLS], CYLINDER)
coarse_sides = dolfinx.mesh.meshtags(coarse, 1, facets, values.astype(np.int32))
snap = {CYLINDER: onto_cylinder}

# ## The problem
#
# The elements are Taylor and Hood's. The force is the residual, tested with a velocity that is
# $(1, 0)$ on the cylinder and zero on the other sides. That converges twice as fast as the
# stress on the cylinder does.


def flow(mesh, sides):
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    V, wh = W.sub(0).collapse()[0], fem.Function(W)
    (u, p), (v, q) = ufl.split(wh), ufl.TestFunctions(W)

    def momentum(v):
        return 0.001 * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - inner(p, div(v))

    inflow, still, pull = fem.Function(V), fem.Function(V), fem.Function(V)
    inflow.interpolate(lambda x: np.array([1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]]))
    pull.x.array[2 * fem.locate_dofs_topological(V, 1, sides.find(CYLINDER))] = 1
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), V), 1, sides.find(tag)), W.sub(0))
        for tag, g in {INLET: inflow, WALLS: still, CYLINDER: still}.items()
    ]
    F = (momentum(v) - inner(div(u), q)) * dx(degree=5)
    drag = -2 / (0.2**2 * 2 * RADIUS) * momentum(pull) * dx(degree=5)
    return {"equation": F == 0, "uh": wh, "bcs": bcs, "goal": drag}


def report(result):
    dofmap, estimate = result.solution.function_space.dofmap, result.estimate
    error = DRAG - (estimate.value - estimate.correction)
    if comm.rank == 0:
        numbers = error, estimate.correction, estimate.total, DRAG - estimate.value
        print(f"{dofmap.index_map.size_global:>9}", *(f"{number:>12.2e}" for number in numbers))


# ## Adapted and uniform meshes
#
# The columns are the error of the solution's own drag, its signed estimate, the estimate in which
# nothing may cancel, and the error of the corrected drag.

small = "--small" in sys.argv
if comm.rank == 0:
    print(" unknowns        error   correction        total    corrected")
result = solve_to_tolerance(
    **flow(coarse, coarse_sides),
    tolerance=2e-2 if small else 2e-3,
    tags=[coarse_sides],
    snap=snap,
    progress=False,
)
report(result)

mesh, sides = coarse, coarse_sides
if comm.rank == 0:
    print("uniform")
for _ in range(1 if small else 4):
    everything = np.arange(mesh.topology.index_map(2).size_local)
    mesh, (sides,), _ = refine(mesh, everything, tags=[sides], snap=snap)
    report(solve_to_tolerance(**flow(mesh, sides), max_steps=1, progress=False))

figure, axes = plt.subplots(3, figsize=(10, 6), layout="constrained")
u = ufl.split(result.solution)[0]
plot.mesh(coarse, axes[0])
plot.mesh(result.mesh, axes[1])
plot.field(ufl.sqrt(inner(u, u)), axes[2])
if comm.rank == 0:
    for ax, title in zip(axes, ["first mesh", "last mesh", "speed"], strict=True):
        ax.set_title(title)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/cylinder.png", dpi=90)
