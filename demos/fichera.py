# # Fichera's corner
#
# $-\Delta u = 1$ on the cube $(-1, 1)^3$ without the octant $(0, 1)^3$. The three faces of the
# cut are held at $u = 0$, and the others are insulated. The gradient is infinite along the three
# inner edges, so on uniform meshes the error falls as $N^{-2/9}$. Adapted meshes approach the
# $N^{-1/3}$ of linear elements in 3D.

import sys

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

from dolfinx_recovery import Diffusion, adapt, guaranteed_estimate, plot, write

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

# Open `output/fichera.pvd` in ParaView to see the solution and the indicators.

write("output/fichera.pvd", result.solution, result.estimate.indicators)

figure = plt.figure(figsize=(9, 4), layout="constrained")
body, history = figure.add_subplot(1, 2, 1, projection="3d"), figure.add_subplot(1, 2, 2)
plot.field(result.solution, body)
plot.mesh(result.mesh, body)
plot.convergence(result, history)
if comm.rank == 0:
    body.view_init(25, 40)
    body.collections[0].set(cmap="YlOrRd")
    figure.savefig("output/fichera.png")
