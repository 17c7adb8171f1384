# # Two L-shaped plates
#
# The moment of a plate is infinite at an inner corner. Both of Y. Li's estimators, the residual
# $\eta$ and the recovery $\zeta$, find meshes on which the lowest-order method has its full rate
# of $N^{-1/2}$ again. These are Problems 1 and 2 of the paper.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl

from dolfinx_recovery import Plate, adapt, plate_estimate, plot

comm = MPI.COMM_WORLD
RIGIDITY = 1 / (1 - 0.3**2)

square = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (4, 4))
cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = dolfinx.mesh.compute_midpoints(square, 2, cells).T
mesh = dolfinx.mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]

OUTER = 1
facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.abs(x).max(axis=0) > 0.99)
edges = dolfinx.mesh.meshtags(mesh, 1, facets, OUTER)

# ## Problem 1: clamped
#
# The deflection is the corner's own singular function, cut off at the outer edges. UFL
# differentiates it four times to give the load.


def clamped(mesh, _edges):
    x, y = ufl.SpatialCoordinate(mesh)
    gamma, omega = 0.544483736782464, 3 * np.pi / 2
    theta = ufl.atan2(-x - y, y - x) + 3 * np.pi / 4

    def sines(t):
        return ufl.sin((gamma - 1) * t) / (gamma - 1) - ufl.sin((gamma + 1) * t) / (gamma + 1)

    def cosines(t):
        return ufl.cos((gamma - 1) * t) - ufl.cos((gamma + 1) * t)

    g = sines(omega) * cosines(theta) - sines(theta) * cosines(omega)
    u = (x**2 - 1) ** 2 * (y**2 - 1) ** 2 * (x**2 + y**2) ** ((1 + gamma) / 2) * g
    return Plate(mesh, RIGIDITY * ufl.div(ufl.grad(ufl.div(ufl.grad(u)))), rigidity=RIGIDITY)


# ## Problem 2: simply supported, and free at the corner
#
# Edges that `supports` does not name are free.


def partly_free(mesh, edges):
    return Plate(mesh, 10, rigidity=RIGIDITY, supports={OUTER: "simple"}, facet_tags=edges)


# ## The loop


def adapted(problem, method):
    def solve(mesh, edges):
        plate = problem(mesh, edges)
        moment, deflection = plate.solve()
        return deflection, plate_estimate(plate, moment, deflection, method=method)

    max_cells = 4_000 if "--small" in sys.argv else 30_000
    return adapt(solve, mesh, tags=[edges], fraction=0.6, max_cells=max_cells)


figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
for problem, row in zip([clamped, partly_free], axes, strict=True):
    for method, ax in zip(["residual", "recovery"], row, strict=False):
        result = adapted(problem, method)
        plot.mesh(result.mesh, ax)
        plot.convergence(result, row[2])
        if comm.rank == 0:
            print(f"{problem.__name__}, {method}\n    cells    estimate")
            for step in result.history:
                print(f"{step.cells:>9} {step.total:>11.4e}")
            ax.set_title(f"{problem.__name__}, {method}")
            line = row[2].lines[-1]
            line.set_label(f"{method} {line.get_label()}")
            row[2].legend()

if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/plate_corners.png")
