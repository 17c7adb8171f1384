# # The elliptic membrane, NAFEMS LE1
#
# A plate between two ellipses is pulled outwards with 10 MPa, in plane stress. The benchmark asks
# for $\sigma_{yy}$ at the inner end of the long axis, and its target is 92.7 MPa. The first mesh
# has twelve curved cells. `snap` puts the nodes of each finer one on the true ellipses.

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_recovery import adapt, plot, recover_field, recovery_estimate

comm = MPI.COMM_WORLD

# ## A quarter of the plate
#
# Lengths are in metres. The facets are tagged while the mesh is still a rectangle, whose nodes
# are then wrapped round the hole.

INNER, OUTER, X_AXIS, Y_AXIS = 1, 2, 3, 4
SEMI_AXES = {INNER: np.array([2, 1]), OUTER: np.array([3.25, 2.75])}

points = np.stack(np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 7)), axis=-1).reshape(-1, 2)
first = np.arange(35).reshape(7, 5)[:-1:2, :-1:2].reshape(-1, 1, 1)
cells = (first + np.array([[0, 2, 12, 7, 6, 1], [0, 12, 10, 11, 5, 6]])).reshape(-1, 6)
if comm.rank > 0:
    points, cells = points[:0], cells[:0]
domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
mesh = dolfinx.mesh.create_mesh(comm, cells, x=points, e=domain)

facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -1)
across, around, _ = dolfinx.mesh.compute_midpoints(mesh, 1, facets).T
values = np.select([across == 0, across == 1, around == 0], [INNER, OUTER, X_AXIS], Y_AXIS)
sides = dolfinx.mesh.meshtags(mesh, 1, facets, values.astype(np.int32))

across, around = mesh.geometry.x[:, :1], mesh.geometry.x[:, 1:2]
semi_axes = (1 - across) * SEMI_AXES[INNER] + across * SEMI_AXES[OUTER]
mesh.geometry.x[:, :2] = semi_axes * np.sin(np.pi / 2 * np.hstack([1 - around, around]))

# New nodes are close to their ellipse, so scaling them onto it serves as well as the nearest point.


def onto_ellipse(a, b):
    return lambda x: x / np.hypot(x[0] / a, x[1] / b)


snap = {tag: onto_ellipse(*axes) for tag, axes in SEMI_AXES.items()}

# ## The solver
#
# Stresses are in MPa. The recovered stress gives both the answer and the estimate.

E, NU, PULL = 210e3, 0.3, 10.0
OPTIONS = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}
if not dolfinx.__version__.startswith("0.9."):
    OPTIONS["petsc_options_prefix"] = "membrane_"


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    return E * ((1 - NU) * strain + NU * ufl.tr(strain) * ufl.Identity(2)) / (1 - NU**2)


def solve(mesh, sides):
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
    a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx(degree=4)
    L = PULL * ufl.inner(n, v) * ufl.ds(OUTER, subdomain_data=sides, degree=4)
    zero = dolfinx.default_scalar_type(0)
    bcs = [
        fem.dirichletbc(zero, fem.locate_dofs_topological(V.sub(k), 1, sides.find(tag)), V.sub(k))
        for k, tag in enumerate([Y_AXIS, X_AXIS])
    ]
    raw = stress(LinearProblem(a, L, bcs=bcs, **OPTIONS).solve())
    sigma = recover_field(raw)

    x = sigma.function_space.tabulate_dof_coordinates()
    at_d = sigma.x.array.real.reshape(len(x), -1)[np.hypot(x[:, 0] - 2, x[:, 1]) < 1e-9, -1]
    answer = comm.allreduce(at_d.max(initial=0), MPI.MAX)
    if comm.rank == 0:
        print(f"{mesh.topology.index_map(2).size_global:>9} {answer:>13.3f}")
    return sigma, recovery_estimate(raw, sigma)


if comm.rank == 0:
    print("    cells  stress (MPa)")
tolerance = 0.04 if "--small" in sys.argv else 0.02
result = adapt(solve, mesh, tags=[sides], snap=snap, tolerance=tolerance, progress=False)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
plot.mesh(mesh, axes[0])
plot.mesh(result.mesh, axes[1])
plot.field(result.solution[1, 1], axes[2])
if comm.rank == 0:
    for ax, title in zip(axes, ["first mesh", "last mesh", r"$\sigma_{yy}$ (MPa)"], strict=True):
        ax.set_title(title)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/elliptic_membrane.png", dpi=90)
