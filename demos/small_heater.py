# # A heater that no quadrature point sees
#
# A unit square is held at zero round its rim, and heated in a disc of radius 0.01. On the first
# mesh, of 8 × 8 squares, the disc lies between the quadrature points, so the solver finds a
# temperature of zero. The estimate encloses the load on the whole of each cell. So it knows of the
# heater, leads the mesh there, and certifies the mean temperature to 1%.

from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl

from dolfinx_recovery import Diffusion, adapt, goal_estimate, plot

comm = MPI.COMM_WORLD
CENTRE, RADIUS = (0.43, 0.57), 0.01
intervals = []


def solve(mesh):
    offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector(CENTRE)
    heater = ufl.conditional(ufl.dot(offset, offset) < RADIUS**2, 1 / (np.pi * RADIUS**2), 0)
    problem = Diffusion(mesh, f=heater)
    uh = problem.solve()
    estimate = goal_estimate(problem.equation, uh, problem.bcs, goal=uh * ufl.dx)
    intervals.append(estimate.interval)
    return uh, estimate


result = adapt(solve, dolfinx.mesh.create_unit_square(comm, 8, 8), relative_tolerance=0.01)

# The exact mean is that, over the heater, of the solution for an even load, which has a series.

(x, y), m = CENTRE, np.arange(1, 200, 2) * np.pi
series = 4 / m**3 * np.sin(m * x) * np.cosh(m * (y - 0.5)) / np.cosh(m / 2)
exact = x * (1 - x) / 2 - series.sum() - RADIUS**2 / 8

if comm.rank == 0:
    print("    cells    at least     at most       exact")
    for step, (least, most) in zip(result.history, intervals, strict=True):
        print(f"{step.cells:>9} {least:>11.6f} {most:>11.6f} {exact:>11.6f}")
    print(result)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(result.solution, axes[0])
plot.mesh(result.mesh, axes[1])
if comm.rank == 0:
    axes[0].set_title("temperature")
    axes[2].fill_between(
        range(len(intervals)), *np.transpose(intervals), alpha=0.4, label="interval"
    )
    axes[2].axhline(exact, color="black", linewidth=1, label="exact")
    axes[2].set(xlabel="step", title="mean temperature")
    axes[2].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/small_heater.png")
