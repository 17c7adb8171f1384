"""Meshes, timing and the baseline that the benchmarks share."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from scipy.spatial import Delaunay

CELLS = 300_000
CASES = [(2, 1), (2, 2), (3, 1), (3, 2)]  # dimension and degree


def structured(dim: int, cells: int = CELLS, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """DOLFINx's unit square or cube, with at least this many cells."""
    n = int(np.ceil((cells / (2 if dim == 2 else 6)) ** (1 / dim)))
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    return create(comm, *[n] * dim)


def delaunay(dim: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells of the Delaunay mesh of a shaken lattice (body-centred, in 3D)."""
    n = int(np.ceil((cells / (2 if dim == 2 else 12)) ** (1 / dim)))
    points = np.indices([n + 1] * dim).reshape(dim, -1).T / n
    if dim == 3:
        points = np.vstack([points, (np.indices([n] * dim).reshape(dim, -1).T + 0.5) / n])
    shake = np.random.default_rng(0).uniform(-1, 1, points.shape) * (0.3 if dim == 2 else 0.1) / n
    points += shake * ((points > 0) & (points < 1))
    simplices = Delaunay(points).simplices.astype(np.int64)
    volumes = np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])
    return points, simplices[np.abs(volumes) > 1e-9 / n**dim]  # Qhull leaves flat ones on faces


def unstructured(
    dim: int, cells: int = CELLS, comm: MPI.Comm = MPI.COMM_WORLD
) -> dolfinx.mesh.Mesh:
    """An unstructured mesh of the unit square or cube, with at least this many cells."""
    points, simplices = np.empty((0, dim)), np.empty((0, dim + 1), dtype=np.int64)
    if comm.rank == 0:
        points, simplices = delaunay(dim, cells)
    cell = "triangle" if dim == 2 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    return dolfinx.mesh.create_mesh(comm, simplices, x=points, e=domain)


def cases() -> Iterator[tuple[str, Callable[..., dolfinx.mesh.Mesh], dolfinx.mesh.Mesh, int]]:
    """A label, the kind of mesh, a mesh of that kind and a degree, for each row of a table."""
    for dim in (2, 3):
        for make in (structured, unstructured):
            mesh = make(dim)
            for degree in (1, 2):
                yield f"{dim}D P{degree} {make.__name__:<13}", make, mesh, degree


def count_cells(mesh: dolfinx.mesh.Mesh) -> int:
    """The number of cells on all ranks."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def seconds(call: Callable[[], object]) -> float:
    """The time of one call, on the slowest rank."""
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    call()
    return MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)


def best_times(*calls: Callable[[], object], repeats: int = 3) -> list[float]:
    """The best time of each call, after one run that compiles. The calls take turns."""
    times = np.empty((repeats + 1, len(calls)))
    for run, k in np.ndindex(times.shape):
        times[run, k] = seconds(calls[k])
    return times[1:].min(axis=0).tolist()


class Poisson:
    """-Δu = sin 2πx sin πy with zero boundary values, written in plain DOLFINx and solved."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, degree: int) -> None:
        space = fem.functionspace(mesh, ("Lagrange", degree))
        u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self._load = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        L = self._load * v * ufl.dx
        facet_dim = mesh.topology.dim - 1
        mesh.topology.create_connectivity(facet_dim, facet_dim + 1)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        dofs = fem.locate_dofs_topological(space, facet_dim, facets)
        bcs = [fem.dirichletbc(0.0, dofs, space)]
        self._forms = fem.form(a), fem.form(L)
        options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
        self.uh = petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="poisson_"
        ).solve()
        self.arguments = (a == L, self.uh, bcs)
        # The exact solution's, by separation of variables.
        k = np.sqrt(5) * np.pi
        self.energy = (1 - (facet_dim == 2) * 2 / k * np.tanh(k / 2)) / (4 * k**2)

    def error(self) -> float:
        """The energy norm of the error."""
        density = 2 * self._load * self.uh - ufl.grad(self.uh) ** 2
        gained = fem.assemble_scalar(fem.form(density * ufl.dx(degree=12)))
        return np.sqrt(self.energy - self.uh.function_space.mesh.comm.allreduce(gained))

    def assemble(self) -> None:
        """The baseline: create and assemble the matrix and the vector, from compiled forms."""
        matrix = petsc.assemble_matrix(self._forms[0])
        matrix.assemble()
        matrix.destroy()
        petsc.assemble_vector(self._forms[1]).destroy()


def beside(program: str) -> str:
    """The program of that name which belongs to this environment."""
    return shutil.which(program, path=Path(sys.executable).parent) or program


def job(*arguments: object, ranks: int = 1, **environment: object) -> np.ndarray:
    """Run Python in other processes, and return the numbers that it prints."""
    environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = int(ranks > os.cpu_count())
    settings = [f"{name}={value}" for name, value in environment.items()]
    command = [beside("mpiexec"), "-n", ranks, "env", *settings, sys.executable, *arguments]
    printed = subprocess.check_output(list(map(str, ["timeout", 3000, *command])), text=True)
    return np.array(printed.split(), dtype=float)


def report(line: str) -> None:
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)
