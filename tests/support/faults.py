"""Input that is bad on one rank alone."""

from mpi4py import MPI


def on_last_rank(bad, good):
    return bad if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else good


def changed(function, amount):
    copy = function.copy()
    copy.x.array[:] += on_last_rank(amount, 0)
    return copy
