# # A moving heat source, with an adapted step and mesh
#
# A torch is lit at once, and drawn across a square plate whose rim is held at zero:
# $\partial_t u - 0.05 \, \Delta u = f$. The loop is a plain Crank–Nicolson one. After each step,
# `TransientEstimator` bounds the whole error so far, and says how much of the last step's is due to
# its length and how much to the mesh. A step with too much of either is taken again.

import math
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, TransientEstimator, mark, plot, refine

comm = MPI.COMM_WORLD
END, TOLERANCE = (0.1, 0.02) if "--small" in sys.argv else (1.0, 0.004)


class Stepper:
    """The scheme and its estimator on one mesh, from a solution and the bound that it has."""

    def __init__(self, uh, now, error):
        self.uh, self.old, mesh = uh, uh.copy(), uh.function_space.mesh
        self.time, self.length = (
            fem.Constant(mesh, dolfinx.default_scalar_type(x)) for x in (now, 1)
        )

        def torch(t):
            offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector(
                [0.25 + t / 2, 0.5 + ufl.sin(6 * t) / 6]
            )
            return 20 * ufl.exp(-ufl.dot(offset, offset) / 0.05**2)

        # The solution in the middle of a step solves a steady problem.
        c, middle = 2 / self.length, self.time - self.length / 2
        self.half_step = Diffusion(mesh, degree=2, a=0.05, c=c, f=torch(middle) + c * self.old)
        steady = Diffusion(mesh, degree=2, a=0.05, f=torch(self.time))
        self.estimator = TransientEstimator(
            steady.equation, uh, steady.bcs, time=self.time, initial_error=error
        )

    def step(self, now, length):
        self.old.x.array[:] = self.uh.x.array
        self.time.value, self.length.value = now + length, length
        self.uh.x.array[:] = 2 * self.half_step.solve().x.array - self.old.x.array
        return self.estimator.step()

    def undo(self):
        self.uh.x.array[:] = self.old.x.array
        self.estimator.undo()


# Each part of a step may be `TOLERANCE * sqrt(length)`. A refined mesh holds the old solution
# exactly, so a new estimator goes on from the old bound.

mesh = dolfinx.mesh.create_unit_square(comm, 12, 12)
stepper = Stepper(fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="u"), 0, 0)
now, length, bound, history = 0.0, 1e-3, 0.0, []
while now < END - 1e-9:
    length = min(length, END - now)
    estimate = stepper.step(now, length)
    space, time = (estimate.last.parts[name] / math.sqrt(length) for name in ("space", "time"))
    proposed = stepper.estimator.next_step(0.7 * TOLERANCE)
    if space > TOLERANCE:
        stepper.undo()
        finer = refine(mesh, mark(estimate.last, 0.7), functions=[stepper.uh])
        mesh, stepper = finer.mesh, Stepper(finer.functions[0], now, bound)
    elif time > TOLERANCE:
        stepper.undo()
        length = proposed
    else:
        now, bound = now + length, estimate.total
        history.append((now, length, mesh.topology.index_map(2).size_global, space, time, bound))
        length = min(proposed, 2 * length)

if comm.rank == 0:
    print("        time      length       cells  space part   time part       bound")
    for row in history:
        print("".join(f"{value:12.4g}" for value in row))
    print(estimate)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(stepper.uh, axes[0])
plot.mesh(mesh, axes[1])
if comm.rank == 0:
    times, lengths, _, spaces, errors, _ = np.transpose(history)
    axes[0].set_title("temperature at the end")
    axes[2].semilogy(times, spaces, label="space part / √length")
    axes[2].semilogy(times, errors, label="time part / √length")
    axes[2].semilogy(times, lengths, ".", color="grey", label="length of the step")
    axes[2].axhline(TOLERANCE, color="black", linewidth=1)
    axes[2].set_xlabel("time")
    axes[2].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/moving_source.png")
