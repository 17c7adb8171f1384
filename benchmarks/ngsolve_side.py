"""NGSolve's equilibration of the benchmarks' problem. It runs in an environment of its own.

Given a file with a mesh and a degree, it prints the seconds, the bound, and the energy that the
solution has gained. The patch problems are those of Braess and Schöberl, in our flux's space.
"""

import sys
import time

import netgen.meshing
import ngsolve as ngs
import numpy as np

LOAD = ngs.sin(2 * np.pi * ngs.x) * ngs.sin(np.pi * ngs.y)


def read_mesh(points: np.ndarray, cells: np.ndarray) -> ngs.Mesh:
    """A mesh whose whole boundary has one name."""
    dim = points.shape[1]
    facets = np.sort(np.vstack([np.delete(cells, k, axis=1) for k in range(dim + 1)]), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(points, [(0, 0), (0, 3 - dim)]))
    for name, d, vertices in [("inside", dim, cells), ("outside", dim - 1, facets[counts == 1])]:
        mesh.AddElements(d, mesh.AddRegion(name, dim=d), vertices.astype(np.int32), base=0)
    return ngs.Mesh(mesh)


def solve(mesh: ngs.Mesh, degree: int) -> ngs.GridFunction:
    """The discrete solution, which is not timed."""
    space = ngs.H1(mesh, order=degree, dirichlet="outside")
    u, v = space.TnT()
    matrix = ngs.BilinearForm(ngs.grad(u) * ngs.grad(v) * ngs.dx).Assemble().mat
    load = ngs.LinearForm(LOAD * v * ngs.dx(bonus_intorder=4)).Assemble().vec
    uh = ngs.GridFunction(space)
    uh.vec.data = matrix.Inverse(space.FreeDofs()) * load
    return uh


def estimate(uh: ngs.GridFunction, degree: int, diameters: np.ndarray) -> float:
    """The flux and the indicators. `PatchwiseSolve` multiplies the load by each hat function."""
    mesh, n = uh.space.mesh, ngs.specialcf.normal(uh.space.mesh.dim)
    fluxes = ngs.Discontinuous(ngs.HDiv(mesh, order=degree, RT=True))
    jumps = ngs.FacetFESpace(mesh, order=degree, dirichlet="outside")
    space = fluxes * ngs.L2(mesh, order=degree) * jumps
    (sigma, p, mu), (tau, q, nu) = space.TnT()
    sides, residual = ngs.dx(element_boundary=True), LOAD + ngs.Trace(uh.Operator("hesse"))

    # The last term in the cells fixes the multipliers' level on interior patches.
    a = (sigma * tau + ngs.div(sigma) * q + ngs.div(tau) * p - 1e-10 * p * q) * ngs.dx
    a += -(sigma * n * nu + tau * n * mu) * sides
    L = -residual * q * ngs.dx(bonus_intorder=2) + ngs.grad(uh) * n * nu * sides
    solution = ngs.GridFunction(space)
    ngs.PatchwiseSolve(a, L, solution)

    correction = solution.components[0]
    distance, oscillation = (
        np.sqrt(ngs.Integrate(field * field, mesh, order=2 * degree + 4, element_wise=True).NumPy())
        for field in (correction, residual + ngs.div(correction))
    )
    return float(np.linalg.norm(distance + diameters / np.pi * oscillation))


def main(path: str, degree: int) -> None:
    """Time the best of three, on one thread."""
    points, cells = np.load(path).values()
    diameters = np.linalg.norm(points[cells][:, None] - points[cells][:, :, None], axis=3)
    ngs.SetHeapSize(10**8)
    mesh, seconds = read_mesh(points, cells), []
    uh = solve(mesh, degree)
    for _ in range(3):
        start = time.perf_counter()
        bound = estimate(uh, degree, diameters.max(axis=(1, 2)))
        seconds.append(time.perf_counter() - start)
    energy = ngs.Integrate(2 * LOAD * uh - ngs.grad(uh) * ngs.grad(uh), mesh, order=12)
    print(min(seconds), bound, energy)


main(sys.argv[1], int(sys.argv[2]))
