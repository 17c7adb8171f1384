"""Reductions, and errors that every rank raises together."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

_PACKAGE = str(Path(__file__).parents[1])


def reduce(comm: MPI.Comm, values: npt.ArrayLike, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Combine a number, or a short array of them, over all ranks."""
    result = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    return float(reduce(comm, np.sum(np.asarray(values))))


def largest(comm: MPI.Comm, values: npt.ArrayLike, empty: float = 0.0) -> float:
    """The largest entry on any rank, and at least ``empty``."""
    return float(reduce(comm, np.max(np.asarray(values, dtype=float), initial=empty), MPI.MAX))


def anywhere(comm: MPI.Comm, condition: npt.ArrayLike) -> bool:
    """Whether any entry is true on any rank."""
    return total(comm, np.any(np.asarray(condition))) > 0


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block raises on any. The block must not communicate."""
    try:
        yield
    except Exception as error:
        _first_failure(comm, error)
        raise
    if (failure := _first_failure(comm, None)) is not None:
        raise failure


def _first_failure(comm: MPI.Comm, error: Exception | None) -> Exception | None:
    rank = int(reduce(comm, comm.size if error is None else comm.rank, MPI.MIN))
    if rank == comm.size:
        return None
    # The nearest built-in class, since others may not survive pickling.
    kind = next(k for k in type(error).__mro__ if k.__module__ == "builtins")
    kind, message = comm.bcast((kind, str(error)), root=rank)
    return kind(f"{message} (on rank {rank})")


def warn(message: str) -> None:
    """Warn, and point at the line that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
