"""No flag in the environment changes a result, and only a user's own flag slows a kernel."""

import os
import platform
import shlex
from pathlib import Path

from mpi4py import MPI

import cffi
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit

from dolfinx_recovery._base.native import compiler
from dolfinx_recovery._base.native.jit import compile_expression, compile_form
from support import meshes

CC = shlex.join(compiler._compiler()[0])
CONDA = "-march=nocona -mtune=haswell -ftree-vectorize -fPIC -fstack-protector-strong -O2 -pipe"
REASSOCIATE = "-fassociative-math -fno-signed-zeros -fno-trapping-math"
SOURCE = """
#include "lanes.h"
KERNEL double rounded(double x) { return (x + 0x1.8p52) - 0x1.8p52; }
KERNEL double tenth(double x) { return x * 0.1; }
KERNEL double is_nan(double x) { return x != x; }
KERNEL double lanes(double x) { return LANES; }
"""


@pytest.fixture
def probe(tmp_path, monkeypatch):
    """Compiles `SOURCE` into an empty cache, and gives what its functions make of some numbers."""
    monkeypatch.setattr(compiler, "_configured_folder", lambda: tmp_path)
    (source := tmp_path / "probe.c").write_text(SOURCE)

    def values(**environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        ffi = cffi.FFI()
        ffi.cdef("double rounded(double), tenth(double), is_nan(double), lanes(double);")
        library = ffi.dlopen(str(compiler.shared_library(source, {})))
        return library.rounded(2.3), library.tenth(1), library.is_nan(np.nan), library.lanes(0)

    return values


def wrapper(folder: Path, arguments: str) -> str:
    (script := folder / "wrapper").write_text(f"#!/bin/sh\nexec {CC} {arguments}\n")
    script.chmod(0o755)
    return str(script)


@pytest.mark.parametrize(
    "environment",
    [
        {"CFLAGS": f"-O2 {REASSOCIATE}"},
        {"CFLAGS": "-Ofast -fsingle-precision-constant -mfpmath=387 -fp-model fast"},
        {"CC": f"{CC} -ffast-math"},
    ],
    ids=["reassociate", "precision", "CC"],
)
def test_flags_do_not_change_a_kernel(probe, environment):
    assert probe(**environment)[:3] == (2, 0.1, 1)


def test_a_wrapper_is_overruled_or_else_refused(probe, tmp_path):
    assert probe(CC=wrapper(tmp_path, f'{REASSOCIATE} -ffinite-math-only "$@"'))[:3] == (2, 0.1, 1)
    with pytest.raises(RuntimeError, match="does not round as IEEE"):
        probe(CC=wrapper(tmp_path, '"$@" -ffast-math'))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flags are x86's")
def test_conda_does_not_narrow_the_vectors_but_a_user_can(probe):
    native = probe(CFLAGS="")[3]
    assert probe(CFLAGS=CONDA)[3] == native
    assert probe(CFLAGS=f"{CONDA} -march=x86-64")[3] == 2


@pytest.mark.usefixtures("probe")
def test_flags_do_not_change_what_ffcx_compiles(monkeypatch):
    flags = {"CC": f"{CC} -ffast-math", "CFLAGS": f"{REASSOCIATE} -fsingle-precision-constant"}
    for name, value in flags.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(jit, "_load_options", lambda: ({"cffi_extra_compile_args": ["-Ofast"]}, {}))
    mesh = meshes.build(*meshes.simplices(1, 1), comm=MPI.COMM_SELF)
    x, large = fem.Constant(mesh, np.float64(2.3)), fem.Constant(mesh, np.float64(1.5 * 2**52))
    value = 0.1 * ((x + large) - large)
    assert fem.assemble_scalar(compile_form(value * ufl.dx(mesh))) == pytest.approx(0.2, rel=1e-14)
    compiled = compile_expression(value, np.zeros((1, 2)), mesh.comm)
    assert compiled.eval(mesh, np.zeros(1, dtype=np.int32)) == 0.2
    assert {name: os.environ[name] for name in flags} == flags
