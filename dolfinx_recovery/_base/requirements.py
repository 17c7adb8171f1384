"""Check, on import, that a usable DOLFINx is there."""

import importlib
import re

_OLDEST = (0, 9)
_ADVICE = (
    "Get it with `conda install -c conda-forge fenics-dolfinx`, or from Spack, apt or the "
    "dolfinx/dolfinx Docker image. On x86-64 Linux with Python 3.12 or later, this package's "
    "`standalone` extra brings a third party's wheel of it."
)

try:
    # In this order: some builds of DOLFINx find the MPI library only if mpi4py has loaded it.
    importlib.import_module("mpi4py.MPI")
    _version = importlib.import_module("dolfinx").__version__
    importlib.import_module("petsc4py.PETSc")
except ImportError as error:
    raise ImportError(f"dolfinx_recovery needs DOLFINx with PETSc ({error}). {_ADVICE}") from error

DOLFINX_VERSION = tuple(int(number) for number in re.findall(r"\d+", _version)[:2])
if DOLFINX_VERSION < _OLDEST:
    raise ImportError(f"dolfinx_recovery needs DOLFINx 0.9 or later, found {_version}. {_ADVICE}")
