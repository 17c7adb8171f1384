"""The kernel cache, when the machine or the cache is at fault. Each job is a new process."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support import launch

# Prints, on each rank, the number of pieces in a chain of cells, or the error.
JOB = """
from mpi4py import MPI
import numpy as np
from dolfinx_recovery._base.mesh import patches
try:
    patches.load_kernels(MPI.COMM_WORLD)
    labels = patches.label_pieces(np.array([[1], [0], [-1]], dtype=np.int32))
    print(f"{len(set(labels))} pieces", flush=True)
except RuntimeError as error:
    print(error, flush=True)
"""


def job(cache, ranks=1, before="", **environment):
    return launch.python(
        "-c", before + JOB, ranks=ranks, timeout=120, XDG_CACHE_HOME=cache, **environment
    )


def libraries(cache):
    return sorted(cache.glob("fenics/*"))


def test_missing_compiler_is_named_on_all_ranks_unless_the_cache_is_warm(tmp_path):
    assert job(tmp_path, 2, CC="absent").count("install GCC or Clang") == 2
    job(tmp_path)
    assert job(tmp_path, 2, CC="absent").count("2 pieces") == 2


def test_failing_compiler_is_named_on_all_ranks(tmp_path):
    assert job(tmp_path, 2, CC="false").count("check CC and CFLAGS") == 2
    assert libraries(tmp_path) == []


def test_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()  # unlike permissions, this stops root too
    assert job(tmp_path / "file", 2).count("2 pieces") == 2


@pytest.mark.parametrize("kept", [0, 4096])
def test_truncated_library_is_compiled_again(tmp_path, kept):
    job(tmp_path)
    [library] = libraries(tmp_path)
    library.write_bytes(library.read_bytes()[:kept])
    assert job(tmp_path, 2).count("2 pieces") == 2
    assert max(path.stat().st_size for path in libraries(tmp_path)) > kept


def test_jobs_that_compile_at_once_leave_a_good_cache(tmp_path):
    meet = f"""
import os, pathlib, time, dolfinx_recovery
folder = pathlib.Path({str(tmp_path)!r})
(folder / f"{{os.getpid()}}.ready").touch()
while len(list(folder.glob("*.ready"))) < 2:
    time.sleep(0.001)
"""
    with ThreadPoolExecutor() as pool:
        printed = list(pool.map(lambda _: job(tmp_path, before=meet), range(2)))
    assert printed == ["2 pieces\n"] * 2
    assert {path.suffix for path in libraries(tmp_path)} == {".so"}
    assert job(tmp_path, CC="absent") == "2 pieces\n"


def test_flags_are_part_of_the_key_but_fast_math_is_dropped(tmp_path):
    counts = []
    for flags in ("", "-ffast-math", "-O1"):
        job(tmp_path, CFLAGS=flags)
        counts.append(len(libraries(tmp_path)))
    assert counts == [1, 1, 2]
