import functools
import importlib.metadata
import os
import re
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The meshes are small, so FFCx's code takes longer to optimise than to run.
os.environ["XDG_CONFIG_HOME"] = os.path.join(os.path.dirname(__file__), "config")

from mpi4py import MPI

import pytest
from dolfinx.mesh import GhostMode

from support import cores

# For each form, setuptools reads every package's metadata six times: a fifth of the compile time.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)


@pytest.fixture(params=[GhostMode.none, GhostMode.shared_facet], ids=lambda mode: mode.name)
def ghost_mode(request):
    return request.param


@pytest.fixture(autouse=True)
def share_the_cores():
    with cores.shared():
        yield


def pytest_addoption(parser):
    parser.addoption("--share", nargs=2, type=int, help="K N: only every Nth test, from the Kth")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not os.environ.get("ALL_TESTS"):
        lines = Path(__file__).with_name("long_tests.txt").read_text().splitlines()
        parts = [re.escape(line).replace(r"\*", ".*") for line in lines if not line.startswith("#")]
        long = [item for item in items if re.search("|".join(parts), item.nodeid)]
        config.hook.pytest_deselected(items=long)
        items[:] = [item for item in items if item not in long]
    if share := config.getoption("--share"):
        items[:] = items[share[0] :: share[1]]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Under MPI, end the job at the first failure: the other ranks would wait for ever."""
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"\nFAILED {item.nodeid} on rank {MPI.COMM_WORLD.rank}\n{report.longreprtext}\n"
        item.config.pluginmanager.getplugin("capturemanager").suspend_global_capture(in_=True)
        os.write(2, message.encode())
        MPI.COMM_WORLD.Abort(1)
    return report
