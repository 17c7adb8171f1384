"""On few cores, give an MPI job the machine: ranks that wait for a core are many times slower."""

import contextlib
import fcntl
import functools
import os
import tempfile
from pathlib import Path


@functools.cache
def _lock():
    """A file that the workers of one run share, or None if there is no need."""
    run = os.environ.get("PYTEST_XDIST_TESTRUNUID")
    if run is None or os.cpu_count() > 4:
        return None
    return Path(tempfile.gettempdir(), f"dolfinx_recovery_{run}.lock").open("w")


@contextlib.contextmanager
def _held(during, after):
    if _lock():
        fcntl.flock(_lock(), during)
    try:
        yield
    finally:
        if _lock():
            fcntl.flock(_lock(), after)


def shared():
    """For any test."""
    return _held(fcntl.LOCK_SH, fcntl.LOCK_UN)


def alone():
    """Within `shared`: once the other workers are between two tests."""
    return _held(fcntl.LOCK_EX, fcntl.LOCK_SH)
