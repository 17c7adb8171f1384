# # A mean temperature, certified to six digits
#
# An L-shaped plate is heated evenly, and its rim is held at zero: $-\Delta u = 1$. A sensor
# measures the mean temperature of a square in its lower arm. `goal_estimate` gives an interval that
# provably holds the exact value, and indicators that say where refining narrows it.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl

from dolfinx_recovery import Diffusion, adapt, goal_estimate, plot

comm = MPI.COMM_WORLD
square = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (8, 8))
cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = dolfinx.mesh.compute_midpoints(square, 2, cells).T
mesh = dolfinx.mesh.create_submesh(square, 2, cells[(x < 0) | (y > 0)])[0]

SENSOR, AREA = 1, 0.25**2
cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: np.abs(x[:2] + 0.625).max(axis=0) < 0.13)
sensor = dolfinx.mesh.meshtags(mesh, 2, cells, SENSOR)

# The goal is a UFL functional of the solution. The estimate's `total` is the interval's half width,
# so the tolerance is in degrees.

intervals = []


def solve(mesh, sensor):
    problem = Diffusion(mesh, degree=2, f=1)
    uh = problem.solve()
    mean = uh / AREA * ufl.dx(SENSOR, subdomain_data=sensor)
    estimate = goal_estimate(problem.equation, uh, problem.bcs, goal=mean)
    intervals.append(estimate.interval)
    return uh, estimate


result = adapt(solve, mesh, tags=[sensor], tolerance=1e-5 if "--small" in sys.argv else 1e-8)

if comm.rank == 0:
    print("    cells      at least       at most")
    for step, (least, most) in zip(result.history, intervals, strict=True):
        print(f"{step.cells:>9} {least:>13.10f} {most:>13.10f}")
    print(result)

# The half width falls as $N^{-2}$, twice the order of the energy error. The mesh is finest at the
# inner corner, where the solution is rough, and round the sensor, where the dual solution is.

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(result.solution, axes[0])
plot.mesh(result.mesh, axes[1])
plot.convergence(result, axes[2])
if comm.rank == 0:
    axes[0].add_patch(plt.Rectangle((-0.75, -0.75), 0.25, 0.25, fill=False, color="white"))
    axes[0].set_title("temperature and sensor")
    axes[2].set_ylabel("half width")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/mean_temperature.png")
