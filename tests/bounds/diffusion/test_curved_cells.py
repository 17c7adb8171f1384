"""The map of a cell is data like any other."""

import numpy as np
import pytest
import ufl

from dolfinx_recovery import Diffusion, guaranteed_estimate
from support import meshes, random_curved, shapes
from support.problems import Manufactured
from support.trials import assert_all_hold


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
@pytest.mark.parametrize("method", random_curved.METHODS, ids=str)
def test_error_lies_between_the_bounds(method):
    for seed in range(1 if method[0].endswith("hedron") else 4):
        assert_all_hold(random_curved.trial(seed, method), seed)


@pytest.mark.parametrize(
    ("dim", "size", "cells", "most"), [(2, 0.085, 1000, 1.1), (3, 0.16, 5000, 1.25)]
)
def test_bound_is_sharp_on_gmshs_disc_and_ball(dim, size, cells, most):
    def build():
        model = shapes.import_gmsh().model
        model.occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(dim, [1], 1)

    mesh = shapes.first_mesh(build, size, dim, ElementOrder=2)[0]
    assert shapes.count_cells(mesh) == pytest.approx(cells, rel=0.1)
    problem = Manufactured(mesh, 2, lambda x: (1 - x**2) * ufl.sin(2 * x[0] + x[1]), rule=6)
    estimate = guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact)
    assert estimate.guaranteed
    assert 1 <= estimate.total / problem.error() <= most


def test_a_cell_whose_map_folds_is_named():
    def dent(x):
        return x + np.outer([0, 0.3, 0], np.isclose(x[0], 0.25) & np.isclose(x[1], 0))

    problem = Diffusion(shapes.raised(meshes.simplices(2, 2), 2, dent), degree=2, f=1)
    estimate = guaranteed_estimate(problem.equation, problem.solve(), problem.bcs)
    assert not estimate.guaranteed and "fold" in estimate.reasons[0]
