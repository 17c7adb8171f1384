"""Run a demo small, and read the tables that it prints."""

import re

import numpy as np

from support import launch

TABLE = re.compile(r"(?:^ +\d[-+ .e\d]*\n)+", re.MULTILINE)


def run(name, folder, ranks=1):
    """What the demo printed. It must also have saved its picture."""
    script = launch.ROOT / "demos" / f"{name}.py"
    printed = launch.python(
        "-W", "error::RuntimeWarning", script, "--small", cwd=folder, ranks=ranks
    )
    assert (folder / "output" / f"{name}.png").stat().st_size > 10_000
    return printed


def tables(printed):
    """The columns of each run of lines that hold only numbers."""
    return [np.loadtxt(lines.splitlines(), unpack=True) for lines in TABLE.findall(printed)]


def intervals(printed):
    return [(float(a), float(b)) for a, b in re.findall(r"between (\S+) and (\S+)", printed)]


def slope(sizes, errors, steps):
    """The rate of convergence over the last steps."""
    return np.polyfit(np.log(sizes[-steps:]), np.log(errors[-steps:]), 1)[0]
