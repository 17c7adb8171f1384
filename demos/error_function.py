# # The error as a function
#
# `implicit_estimate` solves the error's equation on each cell, with Neumann data from a recovered
# flux. Horváth and Izsák compare three kinds of such data on $-\Delta u + 1000 u = f$ in the unit
# square, for a smooth solution, a singular one and one with a steep front. This is their
# comparison, with our own values.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, implicit_estimate, plot

comm = MPI.COMM_WORLD
small = "--small" in sys.argv
mesh = dolfinx.mesh.create_unit_square(comm, 30, 30)
x, y = ufl.SpatialCoordinate(mesh)

C = 1000
CASES = {
    "waves": ufl.sin(2 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y),
    "corner": 1 - (x**2 + y**2) ** 0.25,
    "front": ufl.atan(60 * (ufl.sqrt((x - 1.25) ** 2 + (y + 0.25) ** 2) - ufl.pi / 3)),
}
METHODS = ("facet_average", "gradient_average", "fit")


def energy_norm(e):
    square = fem.form((ufl.grad(e) ** 2 + C * e**2) * ufl.dx(degree=14))
    return np.sqrt(comm.allreduce(fem.assemble_scalar(square).real))


def report(line):
    if comm.rank == 0:
        print(line)


# For each kind of data there are two columns: the estimate over the true error, and the distance of
# the estimated error function from the true one, also over the true error. They should be 1 and 0.

report(f"{'':17}" + "".join(f"{method:>18}" for method in METHODS))
for name in ["waves"] if small else CASES:
    u = CASES[name]
    report(f"{name}\n degree     error" + "    ratio distance" * len(METHODS))
    for degree in (1, 2) if small else (1, 2, 3):
        problem = Diffusion(mesh, degree=degree, c=C, f=C * u - ufl.div(ufl.grad(u)), dirichlet=u)
        uh = problem.solve()
        error, columns = energy_norm(u - uh), []
        for method in METHODS:
            estimate = implicit_estimate(problem.equation, uh, problem.bcs, boundary_data=method)
            columns += [estimate.total / error, energy_norm(u - uh - estimate.error) / error]
        report(f"{degree:>7} {error:9.2e}" + "".join(f"{value:9.3f}" for value in columns))
        if (name, degree) == ("waves", 2):
            pictures = {"true error": u - uh, "estimated error, from the fit": estimate.error}

# The fit gives the error's sign and shape within each cell. Its level is less accurate, since
# only the reaction term sets it. The picture shows a corner of the square, for the smooth solution
# and quadratic elements.

figure, axes = plt.subplots(1, 2, figsize=(10.5, 4), layout="constrained")
for ax, (title, field) in zip(axes, pictures.items(), strict=True):
    plot.field(field, ax)
    ax.set(title=title, xlim=(0, 0.4), ylim=(0, 0.4))
if comm.rank == 0:
    largest = np.abs(axes[0].collections[-1].get_array()).max()
    for ax in axes:
        ax.collections[-1].set(cmap="RdBu_r", clim=(-largest, largest))
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/error_function.png")
