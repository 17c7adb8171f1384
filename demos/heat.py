# # A cooled bracket, with a guaranteed error bound
#
# An L-shaped bracket of steel has a copper arm, in which heat is released. Its foot is held at
# 20 °C, and air at 20 °C cools the far side of the arm:
#
# $$-\nabla \cdot (k \nabla T) = q, \qquad k \nabla T \cdot n = h (20 - T) \text{ in the air.}$$
#
# The solver is plain DOLFINx. One line then bounds its error, and one more refines the mesh until
# that bound meets a tolerance.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_recovery import adapt, guaranteed_estimate, plot, write

# ## The mesh and its tags

comm = MPI.COMM_WORLD
STEEL, COPPER, FOOT, AIR = 1, 2, 3, 4


def owned_cells(mesh):
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    return cells, *dolfinx.mesh.compute_midpoints(mesh, 2, cells).T[:2]


square = dolfinx.mesh.create_rectangle(comm, [(0, 0), (0.2, 0.2)], (8, 8))
cells, x, y = owned_cells(square)
mesh = dolfinx.mesh.create_submesh(square, 2, cells[(x < 0.1) | (y > 0.1)])[0]

cells, x, y = owned_cells(mesh)
materials = dolfinx.mesh.meshtags(mesh, 2, cells, np.where(x > 0.1, COPPER, STEEL).astype(np.int32))
facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: (x[1] < 1e-9) | (x[0] > 0.199))
low = dolfinx.mesh.compute_midpoints(mesh, 1, facets)[:, 1] < 1e-9
surfaces = dolfinx.mesh.meshtags(mesh, 1, facets, np.where(low, FOOT, AIR).astype(np.int32))

# ## The solver, and the one line

OPTIONS = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}
if not dolfinx.__version__.startswith("0.9."):
    OPTIONS["petsc_options_prefix"] = "heat_"


def solve(mesh, materials, surfaces):
    V = fem.functionspace(mesh, ("Lagrange", 2))
    T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain=mesh, subdomain_data=materials)
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=surfaces)

    conduction, cooling = ufl.inner(ufl.grad(T), ufl.grad(v)), 250 * ufl.inner(T, v)
    a = 50 * conduction * dx(STEEL) + 400 * conduction * dx(COPPER) + cooling * ds(AIR)
    L = ufl.inner(3e5, v) * dx(COPPER) + 250 * ufl.inner(20, v) * ds(AIR)
    foot = fem.locate_dofs_topological(V, 1, surfaces.find(FOOT))
    bcs = [fem.dirichletbc(dolfinx.default_scalar_type(20), foot, V)]
    Th = LinearProblem(a, L, bcs=bcs, **OPTIONS).solve()
    Th.name = "temperature"

    return Th, guaranteed_estimate(a == L, Th, bcs)


temperature, estimate = solve(mesh, materials, surfaces)

# The bound is on the energy norm, $(\int k |\nabla e|^2 + \int_\text{air} h e^2)^{1/2}$. With it
# come an indicator for each cell and a heat flux that conserves energy in each.

write("output/heat.pvd", temperature, estimate)
if comm.rank == 0:
    print(f"{estimate}\nThe fields for ParaView are in output/heat.pvd\n")

# ## To a tolerance
#
# The error gathers at the inner corner. `adapt` calls the solver on finer and finer meshes, to
# which it carries the tags.

tolerance = 2.0 if "--small" in sys.argv else 0.2
result = adapt(solve, mesh, tags=[materials, surfaces], tolerance=tolerance, progress=True)

figure, axes = plt.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
plot.field(estimate.indicators, axes[0])
plot.mesh(mesh, axes[0])
plot.mesh(result.mesh, axes[1])
plot.field(result.solution, axes[2])
plot.convergence(result, axes[3])
if comm.rank == 0:
    axes[0].collections[0].set(cmap="Oranges")
    axes[2].collections[0].set(cmap="inferno")
    titles = ["indicators on the first mesh", "last mesh", "temperature (°C)", "guaranteed bound"]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/heat.png", dpi=90)
    print("The picture is in output/heat.png")
