# # Stress round a hole
#
# An infinite plate with a hole of radius 1 is pulled along $x$ with unit stress. Kirsch found the
# stress in closed form: $\sigma_{xx}$ reaches 3 at the top of the hole. We solve for a quarter of
# the plate with quadratic elements on curved cells, and compare three ways to get the stress.

import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from dolfinx_recovery import plot, recover_field, recovery_estimate

comm = MPI.COMM_WORLD

# The mesh is a polar grid that is stretched to fill the square $(0, 3)^2$. Each triangle has six
# nodes, so the cells follow the hole.

n = 16 if "--small" in sys.argv else 24
along, angle = np.meshgrid(np.linspace(0, 1, 2 * n + 1), np.linspace(0, np.pi / 2, 2 * n + 1))
radius = (3 / np.maximum(np.cos(angle), np.sin(angle))) ** along
points = np.column_stack([(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()])
up = 2 * n + 1
first = np.arange(len(points)).reshape(up, up)[:-1:2, :-1:2].reshape(-1, 1, 1)
halves = [[0, 2, 2 * up + 2, up + 2, up + 1, 1], [0, 2 * up + 2, 2 * up, 2 * up + 1, up, up + 1]]
cells = (first + halves).reshape(-1, 6)
if comm.rank > 0:
    points, cells = points[:0], cells[:0]
domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
mesh = dolfinx.mesh.create_mesh(comm, cells, x=points, e=domain)

# Kirsch's stress comes from Airy's stress function. Its traction loads the outer sides.

x = ufl.SpatialCoordinate(mesh)
r2 = ufl.dot(x, x)
airy = (r2 - ufl.ln(r2)) / 4 - (1 - 1 / r2) ** 2 * (x[0] ** 2 - x[1] ** 2) / 4
kirsch = ufl.cofac(ufl.grad(ufl.grad(airy)))

# Plane stress, with Young's modulus 1.

NU = 0.3


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    return ((1 - NU) * strain + NU * ufl.tr(strain) * ufl.Identity(2)) / (1 - NU**2)


def compliance(sigma):
    return (1 + NU) * sigma - NU * ufl.tr(sigma) * ufl.Identity(2)


def solve(a, L, bcs=()):
    """Any solver will do. This one is direct, and the conditions are all zero."""
    solution = fem.Function(a.arguments()[0].ufl_function_space())
    matrix, load = petsc.assemble_matrix(fem.form(a), bcs=bcs), petsc.assemble_vector(fem.form(L))
    matrix.assemble()
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(load, bcs)
    solver = PETSc.KSP().create(comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.solve(load, solution.x.petsc_vec)
    solution.x.scatter_forward()
    for petsc_object in solver, matrix, load:
        petsc_object.destroy()
    return solution


V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
bcs, zero = [], dolfinx.default_scalar_type(0)
for axis in (0, 1):  # the lines of symmetry
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, i=axis: x[i] < 1e-9)
    bcs.append(
        fem.dirichletbc(zero, fem.locate_dofs_topological(V.sub(axis), 1, facets), V.sub(axis))
    )
dx, ds = ufl.dx(degree=6), ufl.ds(degree=6)
traction = kirsch * ufl.FacetNormal(mesh)
uh = solve(ufl.inner(stress(u), ufl.grad(v)) * dx, ufl.inner(traction, v) * ds, bcs)

# The raw stress jumps between cells. The usual cure is a global $L^2$ projection, which makes it
# continuous but hardly more accurate. Recovery is one call, and solves no global system.

raw = stress(uh)
recovered = recover_field(raw)

s, t = ufl.TrialFunction(recovered.function_space), ufl.TestFunction(recovered.function_space)
projected = solve(ufl.inner(s, t) * dx, ufl.inner(raw, t) * dx)

# The errors, in the energy norm. Without Kirsch's solution we would still know that of the raw
# stress: it is close to the distance from the recovered one.

stresses = {"raw": raw, "projected": projected, "recovered": recovered}
for name, sigma in stresses.items():
    energy = fem.form(ufl.inner(compliance(sigma - kirsch), sigma - kirsch) * dx)
    error = np.sqrt(comm.allreduce(fem.assemble_scalar(energy).real))
    if comm.rank == 0:
        print(f"error of the {name + ' stress':<17}{error:.3e}")
estimate = recovery_estimate(raw, recovered, weight=compliance)
if comm.rank == 0:
    print(f"estimate of the first         {estimate.total:.3e}")

# The top row shows $\sigma_{xx}$, and the bottom row the size of the error in the whole tensor.

exact = fem.Function(recovered.function_space)
exact.interpolate(fem.Expression(kirsch, exact.function_space.ufl_element().basix_element.points))
figure, axes = plt.subplots(2, 4, figsize=(13, 5.6), layout="constrained")
for column, sigma in enumerate([exact, *stresses.values()]):
    plot.field(sigma[0, 0], axes[0, column])
plot.mesh(mesh, axes[1, 0])
for column, sigma in enumerate(stresses.values(), start=1):
    plot.field(sigma - kirsch, axes[1, column])
if comm.rank == 0:
    largest = axes[1, 1].collections[-1].get_array().max()
    for column, name in enumerate(["Kirsch", *stresses]):
        axes[0, column].set_title(rf"$\sigma_{{xx}}$, {name}")
        axes[0, column].collections[-1].set_clim(0, 3)
        axes[1, column].set_title(f"error, {name}" if column else "mesh")
        if column:
            axes[1, column].collections[-1].set(clim=(0, largest / 4), cmap="magma_r")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/plate_with_hole.png", dpi=80)
