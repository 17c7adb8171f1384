# # A floor slab with an opening
#
# A concrete slab of 9 m by 6 m has an opening for the stairs. It is cast into the wall on the left,
# rests on the walls at the top and on the right, and is free at the bottom and round the opening.
# We want its bending moments, and to know how far to trust them.

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

from dolfinx_recovery import Plate, plate_estimate, plot, recover_deflection, recover_moment

comm = MPI.COMM_WORLD
n = 2 if "--small" in sys.argv else 4  # squares to the metre
floor = dolfinx.mesh.create_rectangle(comm, [(0, 0), (9, 6)], (9 * n, 6 * n))
cells = np.arange(floor.topology.index_map(2).size_local, dtype=np.int32)
x, y, _ = dolfinx.mesh.compute_midpoints(floor, 2, cells).T
stairs = (2 < x) & (x < 4) & (3 < y) & (y < 4.5)
mesh = dolfinx.mesh.create_submesh(floor, 2, cells[~stairs])[0]

# ## Supports, material and load
#
# Edges without a tag are free.

CAST_IN, RESTING = 1, 2
left = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0))
top = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[1], 6))
right = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 9))
facets = np.sort(np.concatenate([left, top, right]))
kinds = np.where(np.isin(facets, left), CAST_IN, RESTING).astype(np.int32)

young, nu, thickness = 30e9, 0.2, 0.22  # SI units
plate = Plate(
    mesh,
    load=8e3,
    rigidity=young * thickness**3 / (12 * (1 - nu**2)),
    poisson_ratio=nu,
    supports={CAST_IN: "clamped", RESTING: "simple"},
    facet_tags=dolfinx.mesh.meshtags(mesh, 1, facets, kinds),
)

# ## Solve, recover and estimate
#
# The raw moment is constant in each cell. The recovered one is continuous and more accurate, and
# their distance estimates the raw one's error. The error gathers at the corners of the opening,
# where the true moment is infinite: see `plate_corners.py` for refining there.

moment, deflection = plate.solve()
smooth_moment = recover_moment(moment)
smooth_deflection = recover_deflection(plate, moment, deflection)
estimate = plate_estimate(plate, moment, deflection, method="recovery")

sag = comm.allreduce(smooth_deflection.x.array.real.max(initial=0), MPI.MAX)
if comm.rank == 0:
    print(f"largest deflection: {1e3 * sag:.2f} mm\n{estimate}")

# The engineer's moment, positive where the slab sags, is the negative of ours.

fields = {
    "deflection (mm)": 1e3 * smooth_deflection,
    "error indicators (N m)": estimate.indicators,
    "raw moment $m_x$ (kN m / m)": -1e-3 * moment[0, 0],
    "recovered moment $m_x$ (kN m / m)": -1e-3 * smooth_moment[0, 0],
}
figure, axes = plt.subplots(2, 2, figsize=(10, 6.4), layout="constrained")
for ax, (title, field) in zip(axes.flat, fields.items(), strict=True):
    plot.field(field, ax)
    ax.set_title(title)
if comm.rank == 0:
    for ax in axes[1]:
        ax.collections[-1].set(cmap="RdBu_r", clim=(-60, 60))
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/floor_slab.png")
