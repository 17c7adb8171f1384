# # A narrow notch, with a mixed method and a recovered flux
#
# $-\Delta u = 1$ on $(-1, 1)^2$ without a notch of angle $\omega = \pi / 24$ (Bank and Li 2019,
# Problem 3). The solution is $u = s - r^2 / 4$, with the harmonic $s = r^\lambda \sin \lambda
# \theta$ and $\lambda = \pi / (2 \pi - \omega)$. The distance of the Raviart-Thomas flux from its
# recovery estimates its error. It is no bound, but it becomes exact on adapted meshes.

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import MixedDiffusion, adapt, plot, recover_flux, recovery_estimate, refine

comm = MPI.COMM_WORLD
OMEGA = np.pi / 24

# The first mesh is a fan of eight triangles round the notch's tip, refined once.

outline = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
points = np.array([(0, 0), *outline, (1, -np.tan(OMEGA))])
cells = np.array([(0, k, k + 1) for k in range(1, 9)])
if comm.rank > 0:
    points, cells = points[:0], cells[:0]
domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
fan = dolfinx.mesh.create_mesh(comm, cells, x=points, e=domain)
mesh = refine(fan, np.arange(fan.topology.index_map(2).size_local)).mesh


def harmonic(x):
    # The angle from the direction opposite the notch, so that its jump lies in the notch.
    cos, sin = np.cos(OMEGA / 2), np.sin(OMEGA / 2)
    angle = ufl.atan2(-sin * x[0] - cos * x[1], sin * x[1] - cos * x[0])
    power = np.pi / (2 * np.pi - OMEGA)
    return ufl.dot(x, x) ** (power / 2) * ufl.cos(power * angle)


# For the true error, $q = p_h + x / 2$ has no divergence, so that
# $\|\nabla s - q\|^2 = \|q\|^2 + \int_{\partial\Omega} s (\nabla s - 2 q) \cdot n$. This needs no
# quadrature at the singularity.


def true_error(mesh, flux):
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    s, q = harmonic(x), flux + x / 2
    square = q**2 * ufl.dx + s * ufl.dot(ufl.grad(s) - 2 * q, n) * ufl.ds(degree=20)
    return np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(square)).real))


errors = []


def solve(mesh):
    x = ufl.SpatialCoordinate(mesh)
    flux, u = MixedDiffusion(mesh, degree=2, f=1, dirichlet=harmonic(x) - x**2 / 4).solve()
    errors.append(true_error(mesh, flux))
    return u, recovery_estimate(flux, recover_flux(flux))


tolerance = 3e-3 if "--small" in sys.argv else 4e-4
result = adapt(solve, mesh, tolerance=tolerance, fraction=0.3, max_steps=100)

# The error falls as $N^{-1}$, the best that this element can do.

if comm.rank == 0:
    print("    cells       error    estimate   ratio")
    for step, error in zip(result.history, errors, strict=True):
        print(f"{step.cells:>9} {error:>11.4e} {step.total:>11.4e} {step.total / error:>7.3f}")
    print(result)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
plot.field(result.solution, axes[0])
plot.mesh(result.mesh, axes[1])
plot.convergence(result, axes[2])
if comm.rank == 0:
    axes[2].loglog([step.cells for step in result.history], errors, "--", label="true error")
    axes[2].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/notch.png")
