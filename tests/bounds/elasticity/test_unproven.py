"""What lies outside the proof for elasticity gets an estimate with its reason, or is refused."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

from dolfinx_recovery import equilibrate, guaranteed_estimate
from dolfinx_recovery._base.requirements import DOLFINX_VERSION
from support import meshes, shapes
from support.elasticity import Beam, held


@pytest.fixture(scope="module")
def beam():
    return Beam(degree=1)


def assert_estimated(estimate, words, error=None):
    assert not estimate.guaranteed
    assert words in estimate.reasons[0]
    assert estimate.lower is None
    assert 0 < estimate.total < np.inf
    assert error is None or 0.85 * error < estimate.total < 1.1 * error


def test_quadrilaterals_get_an_estimate_and_no_stress():
    beam = Beam(degree=1, grid=meshes.boxes)
    arguments = beam.solved()
    estimate = guaranteed_estimate(*arguments, lower=True)
    assert_estimated(estimate, "quadrilaterals", beam.error(arguments[1]))
    with pytest.raises(NotImplementedError, match="recover_field"):
        equilibrate(*arguments)


def test_curved_cells_get_an_estimate():
    def bend(x):
        return x + 0.05 * x[0] * (4 - x[0]) * x[1] * (1 - x[1])

    beam = Beam(degree=1, build=lambda *arrays: shapes.raised(arrays, 2, bend))
    arguments = beam.solved()
    assert_estimated(guaranteed_estimate(*arguments), "curved", beam.error(arguments[1]))


def test_hyperelastic_form_under_a_light_load_has_the_error_of_the_linear_one(beam):
    (_, uh, bcs), (mu, lam), light = beam.solved(), beam.moduli, 1e-9
    error = light * beam.error(uh)
    uh.x.array[:] *= light
    green = (grad(uh) + grad(uh).T + grad(uh).T * grad(uh)) / 2
    stress = (ufl.Identity(2) + grad(uh)) * (2 * mu * green + lam * ufl.tr(green) * ufl.Identity(2))
    estimate = guaranteed_estimate(inner(stress, grad(beam.v)) * dx - light * beam.L == 0, uh, bcs)
    assert_estimated(estimate, "nonlinear", error)


def test_props_at_points_say_that_the_energy_is_infinite(beam):
    pins = [beam.pin((0, 0), 0), beam.pin((0, 0), 1), beam.pin((4, 0), 1)]
    for bcs in (pins, [*beam.bcs, pins[2]]):
        assert_estimated(guaranteed_estimate(*beam.solved(bcs=bcs)), "infinite energy")


@pytest.mark.skipif(DOLFINX_VERSION < (0, 10), reason="DOLFINx has no integrals over vertices")
@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_point_load_says_so_whether_the_form_has_it_or_not(beam):
    corner = dolfinx.mesh.locate_entities(beam.mesh, 0, lambda x: x[0] + x[1] > 5 - 1e-9)
    dP = ufl.Measure("dP", beam.mesh, subdomain_data=dolfinx.mesh.meshtags(beam.mesh, 0, corner, 1))
    equation, uh, bcs = beam.solved(L=beam.L + inner(-1, beam.v[1]) * dP(1))
    for each in (equation, beam.a == beam.L):
        assert_estimated(guaranteed_estimate(each, uh, bcs), "infinite energy")


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_forgotten_roller_is_another_problem(beam):
    _, uh, _ = beam.solved(bcs=[*beam.bcs, held(beam.space, beam.tags.find(2), axis=1)])
    assert_estimated(guaranteed_estimate(beam.a == beam.L, uh, beam.bcs), "another problem")


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
def test_coefficients_that_may_vanish_are_named(beam):
    _, uh, bcs = beam.solved()
    sliver = ufl.conditional(beam.x[0] > 3.9, 1, 0) * inner(beam.u, beam.v) * beam.ds(3)
    for a, conditions, words in [
        (beam.x[1] * beam.energy * dx, bcs, "not positive definite"),
        (beam.a - inner(beam.u, beam.v) * dx, bcs, "reaction term"),
        (beam.a + sliver, [], "not provably positive"),
    ]:
        assert_estimated(guaranteed_estimate(a == beam.L, uh, conditions), words)


@pytest.mark.parametrize(
    ("error", "words", "change"),
    [
        (NotImplementedError, "not linear elasticity", lambda b: inner(grad(b.u), grad(b.v)) * dx),
        (NotImplementedError, "axisymmetric", lambda b: b.a + inner(b.u[0], div(b.v)) * dx),
        (NotImplementedError, "for scalar equations", lambda b: {"space": "BDM"}),
        (ValueError, "force and torque", lambda b: {"bcs": []}),
        (ValueError, "2 components", lambda b: {"dirichlet_data": 0}),
    ],
)
def test_bad_input_is_refused(beam, error, words, change):
    change = change(beam)
    change = change if isinstance(change, dict) else {"equation": change == beam.L}
    arguments = {"equation": beam.a == beam.L, "uh": fem.Function(beam.space), "bcs": beam.bcs}
    with pytest.raises(error, match=words):
        guaranteed_estimate(**arguments | change)
