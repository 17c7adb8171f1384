# # Fichera's corner
#
# $-\Delta u = 1$ on the cube $(-1, 1)^3$ without the octant $(0, 1)^3$. The three faces of the
# cut are held at $u = 0$, and the others are insulated. The gradient is infinite along the three
# inner edges, so on uniform meshes the error falls as $N^{-2/9}$. Adapted meshes approach the
# $N^{-1/3}$ of linear elements in 3D.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

from dolfinx_recovery import Diffusion, adapt, guaranteed_estimate, plot

comm = MPI.COMM_WORLD
cube = dolfinx.mesh.create_box(comm, [(-1, -1, -1), (1, 1, 1)], (4, 4, 4))
cells = np.arange(cube.topology.index_map(3).size_local, dtype=np.int32)
kept = cells[dolfinx.mesh.compute_midpoints(cube, 3, cells).min(axis=1) < 0]
mesh = dolfinx.mesh.create_submesh(cube, 3, kept)[0]

# The faces of the cut are tagged once, and `adapt` carries the tags along.

CUT = 1
facets = dolfinx.mesh.locate_entities(mesh, 2, lambda x: np.isclose(x.min(axis=0), 0))
faces = dolfinx.mesh.meshtags(mesh, 2, facets, CUT)

# An iterative solver will do: the bound includes the error that it leaves.


def solve(mesh, faces):
    problem = Diffusion(mesh, f=1, dirichlet={CUT: 0}, facet_tags=faces)
    uh = problem.solve({"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12})
    return uh, guaranteed_estimate(problem.equation, uh, problem.bcs)


result = adapt(solve, mesh, tags=[faces], max_cells=30_000 if "--small" in sys.argv else 300_000)

if comm.rank == 0:
    print("    cells       bound")
    for step in result.history:
        print(f"{step.cells:>9} {step.total:>11.4e}")
    print(result)

# Open `output/fichera.xdmf` in ParaView to see the solution and the indicators.

with dolfinx.io.XDMFFile(comm, "output/fichera.xdmf", "w") as file:
    file.write_mesh(result.mesh)
    file.write_function(result.solution)
    file.write_function(result.estimate.indicators)

# `plot` draws in 2D, but a flat set of facets is a 2D mesh: here the plane $z = 0$, which holds two
# of the singular edges.

plane = dolfinx.mesh.locate_entities(result.mesh, 2, lambda x: np.isclose(x[2], 0))
section = dolfinx.mesh.create_submesh(result.mesh, 2, plane)[0]
figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
plot.mesh(section, axes[0])
plot.convergence(result, axes[1])
if comm.rank == 0:
    axes[0].set_title("the mesh at z = 0")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/fichera.png")
