"""A program that makes 1,000 calls, and prints what they left behind."""

import ctypes
import gc
import re
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl

import dolfinx_recovery as dr
from support import meshes


def calls():
    mesh = meshes.build(*meshes.simplices(5, 5))
    problem, plate = dr.Diffusion(mesh, f=1), dr.Plate(mesh, 1)
    uh, (moment, deflection) = problem.solve(), plate.solve()
    loose = problem.solve({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})
    estimate = dr.guaranteed_estimate(problem.equation, uh, problem.bcs)
    recovery = dr.GradientRecovery(uh.function_space)
    return [
        lambda: dr.guaranteed_estimate(problem.equation, uh, problem.bcs, lower=True),
        lambda: dr.equilibrate(problem.equation, loose, problem.bcs),
        dr.GuaranteedEstimator(problem.equation, uh, problem.bcs).estimate,
        lambda: dr.implicit_estimate(problem.equation, uh, problem.bcs),
        lambda: dr.recover_gradient(uh),
        lambda: dr.recover_field(ufl.grad(uh)),
        lambda: recovery.matrix().destroy(),
        lambda: dr.recover_deflection(plate, moment, deflection),
        lambda: dr.refine(mesh, dr.mark(estimate), functions=[uh]),
        problem.solve,
    ]


def free_communicators():
    """MPI hands out the numbers of freed communicators again."""
    made = [MPI.COMM_WORLD.Dup() for _ in range(200)]
    numbers = {comm.py2f() for comm in made}
    for comm in made:
        comm.Free()
    return numbers


def petsc_objects():
    viewer = PETSc.Viewer().createASCII("objects.txt")
    PETSc.Log.view(viewer)
    viewer.destroy()
    MPI.COMM_WORLD.Barrier()
    table = Path("objects.txt").read_text().split("Creations")[1]
    return sum(int(made) - int(gone) for made, gone in re.findall(r" (\d+) +(\d+)\n", table))


def bytes_in_use():
    """What malloc has handed out, and about what Python's own allocator has."""
    mallinfo = ctypes.CDLL(None).mallinfo2
    fields = {"_fields_": [("counts", ctypes.c_size_t * 10)]}
    mallinfo.restype = type("Info", (ctypes.Structure,), fields)
    counts = mallinfo().counts
    return counts[4] + counts[7] + 64 * sys.getallocatedblocks()


def repeat(functions, rounds):
    for _ in range(rounds):
        for function in functions:
            function()
    gc.collect()


def main():
    functions = calls()
    repeat(functions, 10)
    communicators, sizes = free_communicators(), [bytes_in_use()]
    for _ in range(5):
        repeat(functions, 200 // len(functions))
        sizes.append(bytes_in_use())
    # A leak grows in every batch, whereas MPI may enlarge its pools once.
    memory = 5 * int(np.median(np.diff(sizes)))
    communicators -= free_communicators()

    PETSc.Log.begin()  # only now, since the log itself grows
    repeat(functions, 1)
    objects = petsc_objects()
    repeat(functions, 3)
    left = memory, petsc_objects() - objects, len(communicators)
    left = [MPI.COMM_WORLD.allreduce(count, MPI.MAX) for count in left]
    if MPI.COMM_WORLD.rank == 0:
        print(*left)


if __name__ == "__main__":
    main()
