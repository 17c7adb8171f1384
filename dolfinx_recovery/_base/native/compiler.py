"""Compile C source to a shared library, through a cache that many jobs can share."""

import atexit
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from dolfinx import jit

from dolfinx_recovery._base.native.flags import STRICT, harmless

HEADERS = Path(__file__).parent

_FLAGS = (*STRICT, "-std=gnu11", "-fno-math-errno", "-fPIC", "-shared", "-Wno-psabi")
_CHECKS = ("-include", str(HEADERS / "arithmetic.h"))


def cache_folder() -> Path:
    """DOLFINx's cache folder, or a temporary one if that cannot be written."""
    folder = _configured_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _temporary_folder()
    return folder


def shared_library(source: Path, defines: dict[str, int]) -> Path:
    """The library of a source file with these compile-time constants, compiled if need be."""
    flags = ["-O2", *harmless(shlex.split(os.environ.get("CFLAGS", ""))), *_FLAGS]
    flags += [f"-D{name}={value}" for name, value in defines.items()]
    texts = sorted({*_with_headers(source), *HEADERS.glob("*.h")})
    key = repr((flags, _processor(), [text.read_bytes() for text in texts]))
    # A cluster's nodes often have no compiler. They take what any compiler left in the cache.
    compiler, identity = _compiler()
    stem = f"recovery_{source.stem}_{_digest(key.encode())}_{identity or '*'}"
    if library := _find(_configured_folder(), stem) or _find(cache_folder(), stem):
        return library
    if identity is None:
        raise RuntimeError(
            f"no C compiler was found (tried {compiler[0]}). Kernels are compiled on first use: "
            "install GCC or Clang, or name one in the environment variable CC."
        )

    folder = cache_folder()
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        output = Path(scratch, "kernel.so")
        files = [f"-I{HEADERS}", *_CHECKS, str(source), "-o", str(output), "-lm"]
        _compile(compiler, [*flags, *files])
        # The name holds the checksum, because loading a damaged library can crash the process.
        # The rename is atomic, so other jobs see the whole file or none.
        return output.replace(folder / f"{stem}_{_digest(output.read_bytes())}.so")


def _with_headers(source: Path) -> set[Path]:
    """A file, and the headers that it includes from outside `HEADERS`, however indirectly."""
    names = re.findall(r'^#include "(.+)"', source.read_text(), re.MULTILINE)
    paths = [path.resolve() for name in names if (path := source.parent / name).exists()]
    return {source}.union(*map(_with_headers, paths))


def _find(folder: Path, stem: str) -> Path | None:
    for path in folder.glob(f"{stem}_*.so"):
        if os.access(path, os.R_OK) and path.stem.endswith(_digest(path.read_bytes())):
            return path
    return None


def _compile(command: list[str], arguments: list[str]) -> None:
    # Not every compiler knows -march=native.
    chosen = any(word.startswith(("-march=", "-mcpu=")) for word in (*command, *arguments))
    for target in [[]] if chosen else [["-march=native"], []]:
        result = subprocess.run([*command, *target, *arguments], capture_output=True, text=True)
        if result.returncode == 0:
            return
    raise RuntimeError(
        f"the C compiler failed on a kernel. It must be GCC or Clang: check CC and CFLAGS.\n"
        f"{shlex.join(result.args)}\n{result.stderr}"
    )


def _compiler() -> tuple[list[str], str | None]:
    """The compiler's command, and a word that identifies it if it is there."""
    chosen = os.environ.get("CC")
    for candidate in [chosen] if chosen else [sysconfig.get_config_var("CC") or "cc", "cc"]:
        command = harmless(shlex.split(candidate))
        if path := shutil.which(command[0]):
            identity = (Path(path).resolve(), Path(path).stat().st_size, command[1:])
            return command, _digest(repr(identity).encode())[:8]
    return command, None


def _configured_folder() -> Path:
    return Path(jit.get_options()["cache_dir"])


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="dolfinx_recovery_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@functools.cache
def _processor() -> str:
    """The CPU's features. Unlike nodes of a cluster share one home folder, and so one cache."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features", "cpu\t")))
    except (OSError, StopIteration):
        return f"{platform.machine()} {platform.node()}"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]
