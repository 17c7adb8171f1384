"""Run Python in other processes, with the mpiexec that belongs to this environment."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from support import cores

ROOT = Path(__file__).parents[2]

# Open MPI needs telling that it may start more ranks than there are cores, and run in a container.
# MPICH needs telling to give way while it waits.
SETTINGS = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
}
# What MPI_Init leaves in the environment would make a child join this process's job.
INHERITED = (
    "PMI_",
    "PMIX_",
    "OMPI_MCA_ess",
    "OMPI_MCA_orte",
    "OMPI_APP",
    "OMPI_UNIVERSE",
    "PYTEST_",
)


def python(*arguments, ranks=1, cwd=ROOT, timeout=600, **environment):
    """Run Python to a successful end, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
        command = [beside or "mpiexec", "-n", str(ranks), *command]
    kept = {name: value for name, value in os.environ.items() if not name.startswith(INHERITED)}
    limits = {"MPIEXEC_TIMEOUT": str(timeout), "PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    variables = kept | SETTINGS | limits | {name: str(value) for name, value in environment.items()}
    with cores.alone() if ranks > 1 else contextlib.nullcontext():
        result = subprocess.run(
            command, cwd=cwd, env=variables, capture_output=True, text=True, timeout=timeout + 10
        )
    assert result.returncode == 0, f"{result.stdout[-4000:]}\n{result.stderr[-8000:]}"
    return result.stdout
