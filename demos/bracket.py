# # A steel bracket, certified to 5%
#
# An angle bracket is bolted to a wall by its upright leg, and a pressure of 2 MPa acts on the outer
# half of its shelf. Half of it is meshed, with a plane of symmetry. The mesh is adapted until the
# error of the stress, in the energy norm, is provably below 5%. Lengths are in millimetres.

import sys

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import plot, solve_to_tolerance, write

comm = MPI.COMM_WORLD
block = dolfinx.mesh.create_box(comm, [(0, 0, 0), (60, 50, 20)], (6, 5, 2))
cells = np.arange(block.topology.index_map(3).size_local, dtype=np.int32)
x, y, _ = dolfinx.mesh.compute_midpoints(block, 3, cells).T
mesh = dolfinx.mesh.create_submesh(block, 3, cells[(x < 10) | (y > 40)])[0]

WALL, SYMMETRY, SHELF = 1, 2, 3
places = {
    WALL: lambda x: np.isclose(x[0], 0),
    SYMMETRY: lambda x: np.isclose(x[2], 0),
    SHELF: lambda x: np.isclose(x[1], 50) & (x[0] > 29.9),
}
found = [dolfinx.mesh.locate_entities_boundary(mesh, 2, where) for where in places.values()]
facets, values = np.concatenate(found), np.repeat(np.int32([*places]), [*map(len, found)])
faces = dolfinx.mesh.meshtags(mesh, 2, np.sort(facets), values[np.argsort(facets)])

# The problem is plain DOLFINx. The bound reads the law, the load and the supports from it.

YOUNG, POISSON, PRESSURE = 210e3, 0.3, 2.0


def sigma(u):
    volumetric = POISSON / (1 - 2 * POISSON) * ufl.div(u) * ufl.Identity(3)
    return YOUNG / (1 + POISSON) * (ufl.sym(ufl.grad(u)) + volumetric)


V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="displacement")
a = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(-PRESSURE * ufl.FacetNormal(mesh), v) * ufl.ds(SHELF, subdomain_data=faces)
mesh.topology.create_connectivity(2, 3)
wall = fem.locate_dofs_topological(V, 2, faces.find(WALL))
plane = fem.locate_dofs_topological(V.sub(2), 2, faces.find(SYMMETRY))
bcs = [
    fem.dirichletbc(fem.Function(V), wall),
    fem.dirichletbc(dolfinx.default_scalar_type(0), plane, V.sub(2)),
]

tolerance = 0.15 if "--small" in sys.argv else 0.05
result = solve_to_tolerance(a == L, uh, bcs, relative_tolerance=tolerance, progress=False)

if comm.rank == 0:
    print("    cells       bound")
    for step in result.history:
        print(f"{step.cells:>9} {step.total:>11.4e}")
    print(result.estimate)

# Open `output/bracket.pvd` in ParaView to see the balanced stress. It is infinite along the inner
# edge, which is where the cells have gone.

write("output/bracket.pvd", result)

plane = dolfinx.mesh.locate_entities_boundary(result.mesh, 2, places[SYMMETRY])
figure = plt.figure(figsize=(12, 3.6), layout="constrained")
axes = [figure.add_subplot(131, projection="3d"), figure.add_subplot(132), figure.add_subplot(133)]
plot.field(result.solution, axes[0])
plot.mesh(dolfinx.mesh.create_submesh(result.mesh, 2, plane)[0], axes[1])
plot.convergence(result, axes[2])
if comm.rank == 0:
    axes[0].set_title("displacement")
    axes[1].set_title("the mesh in the plane of symmetry")
    figure.savefig("output/bracket.png")
