# # A thermal bridge, from a Gmsh file
#
# A concrete floor runs through the insulation of a brick wall and on as a balcony. How much heat
# does it lose? The mesh is a coarse one from Gmsh, with physical groups for the materials and the
# two surfaces. `solve_to_tolerance` carries both sets of tags to each finer mesh.

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import meshio
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, plot, solve_to_tolerance

# ## The mesh and its physical groups
#
# If the `gmsh` package is installed, DOLFINx's `read_from_msh` does this in one line. With
# `meshio`, the first rank reads the file, and DOLFINx distributes the cells and their tags.

comm = MPI.COMM_WORLD
folder = Path(globals().get("__file__", "")).parent  # a notebook runs in its own folder
file = meshio.read(folder / "thermal_bridge.msh", "gmsh") if comm.rank == 0 else None
groups = comm.bcast(file and {name: tag for name, (tag, _) in file.field_data.items()})


def entities(kind, nodes):
    if file is None:
        return np.empty((0, nodes), dtype=np.int64), np.empty(0, dtype=np.int32)
    tags = file.get_cell_data("gmsh:physical", kind)
    return file.get_cells_type(kind).astype(np.int64), tags.astype(np.int32)


def read_tags(mesh, dim, kind):
    mesh.topology.create_connectivity(dim, 2)
    found, values = dolfinx.io.distribute_entity_data(mesh, dim, *entities(kind, dim + 1))
    vertices = dolfinx.graph.adjacencylist(found)
    return dolfinx.mesh.meshtags_from_entities(mesh, dim, vertices, values)


points = np.empty((0, 2)) if file is None else file.points[:, :2]
domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
mesh = dolfinx.mesh.create_mesh(comm, entities("triangle", 3)[0], x=points, e=domain)
materials, surfaces = read_tags(mesh, 2, "triangle"), read_tags(mesh, 1, "line")

# ## The problem
#
# $-\nabla \cdot (k \nabla T) = 0$, with 20 °C inside and 0 °C outside. No heat crosses the cuts.

CONDUCTIVITIES = {"concrete": 2.3, "brick": 0.8, "insulation": 0.035}  # W / (m K)

k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
for name, value in CONDUCTIVITIES.items():
    k.x.array[materials.find(groups[name])] = value
temperatures = {groups["inside"]: 20, groups["outside"]: 0}
problem = Diffusion(mesh, degree=2, a=k, dirichlet=temperatures, facet_tags=surfaces)
temperature = problem.solve()

# ## The heat loss, enclosed
#
# The goal is the flux through the inner surface, and the tolerance is in W/m.

inside = ufl.ds(groups["inside"], subdomain_data=surfaces)
result = solve_to_tolerance(
    problem.equation,
    temperature,
    problem.bcs,
    goal=ufl.dot(k * ufl.grad(temperature), ufl.FacetNormal(mesh)) * inside,
    tolerance=1e-2 if "--small" in sys.argv else 1e-4,
)
if comm.rank == 0:
    print(result)
    print("heat loss between {:.4f} and {:.4f} W/m".format(*result.estimate.interval))

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
plot.field(k, axes[0])
plot.mesh(mesh, axes[0])
plot.field(result.solution, axes[1])
plot.mesh(result.mesh, axes[2])
if comm.rank == 0:
    axes[0].collections[0].set(cmap="Wistia")
    axes[1].collections[0].set(cmap="coolwarm")
    titles = ["conductivity and first mesh", "temperature", "last mesh"]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/thermal_bridge.png")
