# # Darcy flow with a mixed method
#
# A pressure $p$ drives the flow $-\nabla p$ through a porous medium of unit permeability, with the
# sources $f$: $-\Delta p = f$. Raviart-Thomas elements conserve mass in each cell, but their flux
# jumps along the edges. Bank and Li (2019) recover a continuous flux of higher order. This is their
# first problem, $p = e^{x + y} \sin 2 \pi x \sin \pi y$, and their tables 1, 3 and 4.

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.tri import Triangulation

from dolfinx_recovery import (
    MixedDiffusion,
    guaranteed_estimate,
    plot,
    recover_flux,
    recovery_estimate,
)

comm = MPI.COMM_WORLD
small = "--small" in sys.argv

# Like theirs, our first mesh is a coarse Delaunay mesh, and each later one cuts every
# triangle into four like itself. (`dolfinx.mesh.refine` bisects, which gives a lower order.)


def create_mesh(level):
    rows = [np.linspace(0, 1, 7), np.array([0, *np.linspace(0.11, 0.89, 6), 1])]
    points = np.array([(x, y / 6) for y in range(7) for x in rows[y % 2]])
    points[:, 1] += 0.02 * np.sin(np.pi * points[:, 1]) * np.sin(9 * points[:, 0])
    cells = Triangulation(*points.T).triangles.astype(np.int64)
    for _ in range(level):
        ends = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
        edges, numbers = np.unique(ends, axis=0, return_inverse=True)
        nodes = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
        cells = nodes[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]].reshape(-1, 3)
        points = np.vstack([points, points[edges].mean(axis=1)])
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return dolfinx.mesh.create_mesh(comm, np.ascontiguousarray(cells), x=points, e=domain)


def norm(field):
    square = fem.form(ufl.inner(field, field) * ufl.dx(degree=12))
    return np.sqrt(comm.allreduce(fem.assemble_scalar(square).real))


def report(line):
    if comm.rank == 0:
        print(line)


# The package's flux is $+\nabla p$, the negative of the flow. DOLFINx's `("RT", k)` is the paper's
# $RT_{k-1}$. The last two columns are the recovery estimate of the raw error, and its guaranteed
# bound, each over that error.

for degree in [2] if small else [1, 2, 3, 4]:
    report(f"\nRT of degree {degree}\n  cells        raw  order  recovered  order  estimate  bound")
    previous = None
    for level in range(3 if small else 4):
        mesh = create_mesh(level)
        x = ufl.SpatialCoordinate(mesh)
        p = ufl.exp(x[0] + x[1]) * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        exact = ufl.grad(p)

        problem = MixedDiffusion(mesh, degree=degree, f=-ufl.div(exact))
        flux, pressure = problem.solve()
        recovered = recover_flux(flux)
        bound = guaranteed_estimate(problem.equation, (flux, pressure), problem.bcs)

        errors = np.array([norm(flux - exact), norm(recovered - exact)])
        orders = ["", ""] if previous is None else [f"{k:.2f}" for k in np.log2(previous / errors)]
        effectivity = recovery_estimate(flux, recovered).total / errors[0]
        report(
            f"{mesh.topology.index_map(2).size_global:7}{errors[0]:11.3e}{orders[0]:>7}"
            f"{errors[1]:11.3e}{orders[1]:>7}{effectivity:10.3f}{bound.total / errors[0]:7.3f}"
        )
        previous = errors
        if (degree, level) == (2, 2):
            pictures = {"pressure": pressure, "raw": flux - exact, "recovered": recovered - exact}

# On the coarse meshes the recovered flux of high degree is the worse one, as in the paper: its
# patches are wider than a cell. The picture shows degree 2 on the third mesh.

figure, axes = plt.subplots(1, 3, figsize=(11.5, 3.3), layout="constrained")
for ax, field in zip(axes, pictures.values(), strict=True):
    plot.field(field, ax)
if comm.rank == 0:
    axes[0].set_title("pressure")
    largest = axes[1].collections[-1].get_array().max()
    for ax, name in zip(axes[1:], ["raw", "recovered"], strict=True):
        ax.set_title(f"error of the {name} flux")
        ax.collections[-1].set(clim=(0, largest / 2), cmap="magma_r")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/darcy.png", dpi=80)
