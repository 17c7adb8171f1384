import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Diffusion, guaranteed_estimate
from dolfinx_recovery._base.enclosure.settled_conditions import settled_conditions
from dolfinx_recovery._base.mesh.geometry import Geometry
from support import meshes
from support.problems import interpolate


@pytest.mark.parallel
def test_only_conditions_that_can_never_cut_a_cell_are_settled():
    mesh = meshes.build(*meshes.simplices(10, 10))
    x, movable = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.float64(0.5))
    along = [x[0] < 0.3, ufl.And(x[1] >= 0.5, abs(x[0] - 0.5) < 0.2)]
    others = [x[0] < 0.3001, x[0] < movable, (x[0] - 0.43) ** 2 + (x[1] - 0.57) ** 2 < 1e-8]
    switches = [ufl.conditional(condition, 1, 2) for condition in along + others]
    settled = settled_conditions(mesh, Geometry(mesh), switches)
    assert [*map(id, settled)] == [*map(id, along)]


def test_a_jump_along_facets_gives_the_bound_of_a_dg_function():
    mesh = meshes.build(*meshes.simplices(10, 10))
    switch = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.3, 1, 50)
    estimates = []
    for k in switch, interpolate(switch, fem.functionspace(mesh, ("DG", 0))):
        problem = Diffusion(mesh, a=k, f=k)
        estimates.append(guaranteed_estimate(problem.equation, problem.solve(), problem.bcs))
    assert estimates[0].guaranteed and estimates[0].parts["quadrature"] == 0
    assert estimates[0].total == pytest.approx(estimates[1].total, rel=1e-12)
