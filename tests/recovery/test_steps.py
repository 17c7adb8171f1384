"""Fields that truly jump, since a coefficient in them does."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_recovery import Plate, plate_estimate, recover_field, recover_moment
from support import meshes, plates
from support.recovery import tag_cells
from support.walls import interpolant, norm


def cellwise(mesh, values):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(values)
    return function


STEPS = {
    "two values": lambda mesh: cellwise(mesh, lambda x: 1 + 7 * (x[1] > 0.5)),
    "a slight one": lambda mesh: cellwise(mesh, lambda x: 1 + 0.01 * (x[1] > 0.5)),
    "four layers": lambda mesh: cellwise(mesh, lambda x: 1 + np.floor(4 * x[1])),
    "a condition": lambda mesh: ufl.conditional(ufl.SpatialCoordinate(mesh)[1] < 0.5, 1, 8),
}


@pytest.mark.parallel
@pytest.mark.parametrize("kind", STEPS)
def test_a_field_keeps_the_steps_of_its_coefficient(kind):
    mesh = meshes.build(*meshes.simplices(12, 12))
    x = ufl.SpatialCoordinate(mesh)
    field = STEPS[kind](mesh) * ufl.grad(interpolant(mesh, x[0] * x[1] + x[0] ** 2, 2))
    assert norm(mesh, recover_field(field) - field) < 1e-11


def test_a_sampled_smooth_coefficient_has_no_steps():
    mesh = meshes.build(*meshes.simplices(12, 12))
    uh = interpolant(mesh, ufl.SpatialCoordinate(mesh)[0] ** 2, 1)
    k = cellwise(mesh, lambda x: 2 + np.sin(3 * x[0]) * x[1])
    assert not recover_field(k * ufl.grad(uh)).ufl_element().discontinuous


@pytest.mark.parametrize("kind", ["inside cells", "everywhere"])
def test_jumps_that_cannot_be_followed_get_a_warning(kind):
    mesh = meshes.build(*meshes.simplices(12, 12))
    x = ufl.SpatialCoordinate(mesh)
    k = ufl.conditional(x[0] + 0.3 * x[1] < 0.51, 1, 8)
    if kind == "everywhere":
        k = cellwise(mesh, lambda x: np.random.default_rng(0).uniform(1, 100, x.shape[1]))
    with pytest.warns(UserWarning, match="regions"):
        recover_field(k * ufl.grad(interpolant(mesh, x[0] ** 2, 1)))


@pytest.mark.parametrize("stepped", ["rigidity", "poisson_ratio"])
def test_a_stepped_slab_is_estimated_and_recovered_well(stepped):
    mesh = meshes.build(*meshes.simplices(12, 12))
    low, high = (1, 8) if stepped == "rigidity" else (0.1, 0.45)
    options = {
        stepped: cellwise(mesh, lambda x: np.where(x[1] > 0.5, high, low)),
        "supports": {(plates.LEFT, plates.RIGHT): "simple"},
        "facet_tags": plates.sides(mesh),
    }
    plate = Plate(mesh, 1.0, degree=2, **options)
    (moment, deflection), finer = plate.solve(), Plate(mesh, 1.0, degree=3, **options).solve()[0]
    error = norm(mesh, moment - finer)
    estimate = plate_estimate(plate, moment, deflection, method="recovery")
    assert estimate.parts["moment"] == pytest.approx(error, rel=0.1)
    halves = tag_cells(mesh, lambda x: x[1] > 0.5)
    assert norm(mesh, recover_moment(moment, regions=halves) - finer) < 0.5 * error
    assert norm(mesh, recover_moment(moment, method="average", regions=halves) - finer) < error
