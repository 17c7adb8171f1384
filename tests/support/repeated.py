"""A program that makes 1,000 calls, and prints what they left behind."""

import gc
import re
import resource
import warnings
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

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


def state_after(rounds, functions):
    for _ in range(rounds):
        for function in functions:
            function()
    gc.collect()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, petsc_objects(), free_communicators()


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", DeprecationWarning)
    PETSc.Log.begin()
    functions = calls()
    before, after = (state_after(n, functions) for n in (10, 1000 // len(functions)))
    left = [after[0] - before[0], after[1] - before[1], len(before[2] - after[2])]
    left = [MPI.COMM_WORLD.allreduce(count, MPI.MAX) for count in left]
    if MPI.COMM_WORLD.rank == 0:
        print(*left)
