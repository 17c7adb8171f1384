"""The results on all ranks together are those of one rank alone."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import GhostMode

from dolfinx_recovery import guaranteed_estimate
from support import meshes
from support.problems import all_three
from support.schemes import Mixed, Primal, constant, jittered, wave

pytestmark = pytest.mark.parallel

SCHEMES = {
    "DG": lambda mesh: Primal(mesh, ("DG", 1), wave(mesh), kinds=all_three),
    "CR": lambda mesh: Primal(mesh, ("CR", 1), wave(mesh), kinds=all_three),
    "BDM": lambda mesh: Mixed(mesh, "BDM", 1, wave(mesh), first=False, kinds=all_three),
    "convection": lambda mesh: Primal(
        mesh, ("Lagrange", 1), wave(mesh), b=constant(mesh, (1, 0.5)), kinds=all_three
    ),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_result_does_not_depend_on_the_partition(name, ghost_mode):
    """DOLFINx assembles no dS terms without ghosts, so there one rank is idle instead."""
    idle = int(ghost_mode == GhostMode.none)
    shared = {"ghost_mode": GhostMode.shared_facet if name == "DG" else ghost_mode, "idle": idle}
    found = []
    for distribution in ({"comm": MPI.COMM_SELF}, shared):
        problem = SCHEMES[name](jittered("triangle", 6, **distribution))
        found.append(guaranteed_estimate(*problem.arguments, **problem.options))
    alone, together = found
    assert together.reasons == alone.reasons
    assert len(set(MPI.COMM_WORLD.allgather((together.total, *together.parts.values())))) == 1
    found, expected = (meshes.cell_values(e.indicators) for e in (together, alone))
    np.testing.assert_allclose(found, expected, rtol=1e-8)
