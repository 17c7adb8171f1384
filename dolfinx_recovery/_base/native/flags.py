"""Which of the environment's compiler flags are used. None may change a result beyond rounding."""

import os
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

STRICT = ("-fno-fast-math", "-fno-unsafe-math-optimizations")
"""These come last, to undo what a compiler's own defaults or a wrapper script have turned on."""

# Flags that change arithmetic or the layout of data are too many to list, and differ between
# compilers. So all of their families go, except the members that are known to be harmless.
_FAMILIES = re.compile(r"-[fm]|-Ofast|--(fast|unsafe|optimize)")
_HARMLESS = re.compile(
    r"-f(no-)?(sanitize|omit-frame-pointer|use-ld|PIC|pic)"
    r"|-m(arch=|cpu=|no-avx|no-fma|64$|macosx?-version-min=)"
)
_WITH_A_VALUE = ("-fp-model", "-framework", "-mllvm")
# Conda's compilers set these for everybody, so they are nobody's wish for a portable build.
_PACKAGERS = ("-march=nocona", "-march=core2", "-mcpu=power8")
_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")


def harmless(words: Iterable[str]) -> list[str]:
    """A command or some flags, without those that could change results or that a packager set."""
    kept, words = [], iter(words)
    for word in words:
        if word in _WITH_A_VALUE:
            next(words, None)
        elif word not in _PACKAGERS and (_HARMLESS.match(word) or not _FAMILIES.match(word)):
            kept.append(word)
    return kept


@contextmanager
def harmless_environment() -> Iterator[None]:
    """Hide all other flags from setuptools, through which FFCx compiles and links.

    `STRICT` alone would not do: it does not reach the linker, where ``-ffast-math`` makes the
    whole process flush small numbers to zero.
    """
    before = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    os.environ.update(
        {name: shlex.join(harmless(shlex.split(text))) for name, text in before.items()}
    )
    try:
        yield
    finally:
        os.environ.update(before)
