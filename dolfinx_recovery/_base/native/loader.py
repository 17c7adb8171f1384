"""The kernel loader: the C functions of a file, callable on NumPy arrays by parameter name."""

import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np

from dolfinx_recovery._base.collective import together
from dolfinx_recovery._base.native.compiler import shared_library

_PROTOTYPE = re.compile(r"^KERNEL\s+(\w+)\s+(\w+)\(([^)]*)\)", re.MULTILINE)
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_DTYPES = {"double": "f8", "int8_t": "i1", "int32_t": "i4", "uint32_t": "u4", "int64_t": "i8"}


class Kernels:
    """The functions that a C file marks ``KERNEL``, as methods that take keywords.

    Arrays must be contiguous and of the parameter's type; ``None`` is a null pointer.

    Args:
        comm: The ranks that load the file together. The first compiles, and the others wait.
        beside: ``__file__`` of the calling module. The source is the ``.c`` file of that name.
        tables: Arguments that every call gets by name, unless it passes its own.
        **defines: Compile-time constants.
    """

    def __init__(
        self, comm: MPI.Comm, beside: str, tables: Mapping[str, Any] | None = None, **defines: int
    ) -> None:
        constants = tuple((name, int(value)) for name, value in sorted(defines.items()))
        key = (Path(beside).with_suffix(".c"), constants, os.environ.get("CFLAGS"))
        with together(comm):
            if comm.rank == 0:
                _load(*key)
        with together(comm):  # a rank with another CPU or another disk compiles its own
            self._functions = _load(*key)
        self._tables = tables or {}

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or name not in self._functions:
            raise AttributeError(name)
        return functools.partial(self._functions[name], self._tables)


@functools.cache
def _load(
    source: Path, constants: tuple[tuple[str, int], ...], _flags: str | None
) -> dict[str, Callable[..., Any]]:
    prototypes = _PROTOTYPE.findall(_COMMENT.sub("", source.read_text()))
    ffi = cffi.FFI()
    ffi.cdef("".join(f"{result} {name}({parameters});" for result, name, parameters in prototypes))
    library = ffi.dlopen(str(shared_library(source, dict(constants))))
    return {name: _bind(ffi, library, name, parameters) for _, name, parameters in prototypes}


def _bind(ffi: cffi.FFI, library: Any, name: str, declarations: str) -> Callable[..., Any]:
    converters = {
        re.findall(r"\w+", declaration)[-1]: _converter(ffi, declaration.strip())
        for declaration in declarations.split(",")
    }

    def call(tables: Mapping[str, Any], /, **arguments: Any) -> Any:
        if unknown := arguments.keys() - converters.keys():
            raise TypeError(f"the kernel {name} has no parameter {unknown}")
        values = [
            convert(arguments[key] if key in arguments else tables[key])
            for key, convert in converters.items()
        ]
        return getattr(library, name)(*values)

    return call


def _converter(ffi: cffi.FFI, declaration: str) -> Callable[[Any], Any]:
    kind = declaration.removeprefix("const ").split()[0]
    if "*" not in declaration:
        return float if kind == "double" else int
    dtype, ctype = np.dtype(_DTYPES[kind]), ffi.typeof(f"{kind}[]")
    written = not declaration.startswith("const ")

    def pointer(array: np.ndarray | None) -> Any:
        if array is None:
            return ffi.NULL
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"`{declaration}` needs a contiguous {dtype} array, got {array.dtype}")
        return ffi.from_buffer(ctype, array, require_writable=written)

    return pointer
