"""The installed package compiles its kernels, and encloses the torsion constant of a square."""

from mpi4py import MPI

import dolfinx
import ufl

from dolfinx_recovery import Diffusion, goal_estimate

problem = Diffusion(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), degree=2, f=1)
uh = problem.solve()
estimate = goal_estimate(problem.equation, uh, problem.bcs, goal=uh * ufl.dx)
print(estimate)
assert estimate.guaranteed
assert abs(estimate.value - 0.035144254) < estimate.total < 1e-4
