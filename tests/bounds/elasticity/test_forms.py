"""Elastic forms and supports as people write them."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import Identity, dot, dx, grad, inner

from dolfinx_recovery import (
    GuaranteedEstimator,
    equilibrate,
    guaranteed_estimate,
    solve_to_tolerance,
)
from support import meshes
from support.elasticity import WORK, Beam, held, hooke, lame, strain, vector_space
from support.problems import interpolate


@pytest.fixture(scope="module")
def beam():
    return Beam()


def voigt(u):
    return ufl.as_vector([u[0].dx(0), u[1].dx(1), u[0].dx(1) + u[1].dx(0)])


def bound(*arguments, **options):
    estimate = guaranteed_estimate(*arguments, **options)
    assert estimate.guaranteed, estimate.reasons
    return estimate


def test_all_spellings_of_one_problem_give_one_bound(beam):
    (_, uh, bcs), (mu, lam), u, v, law = beam.solved(), beam.moduli, beam.u, beam.v, beam.law
    matrix = ufl.as_matrix([[lam + 2 * mu, lam, 0], [lam, lam + 2 * mu, 0], [0, 0, mu]])
    e = ufl.variable(strain(uh))
    density = mu * ufl.tr(e * e) + lam / 2 * ufl.tr(e) ** 2
    equations = [
        inner(law(strain(u)), grad(v)) * dx == beam.L,
        inner(matrix * voigt(u), voigt(v)) * dx == beam.L,
        inner(ufl.diff(density, e), grad(v)) * dx - beam.L == 0,
        ufl.derivative(dot(beam.weight, uh) * dx - density * dx, uh, v) == 0,
    ]
    expected = bound(beam.a == beam.L, uh, bcs)
    assert beam.error(uh) <= expected.total <= 1.2 * beam.error(uh)
    work = WORK["cantilever"] - beam.error(uh) ** 2
    assert expected.relative == pytest.approx(expected.total / np.sqrt(work))
    for equation in equations:
        assert bound(equation, uh, bcs).total == pytest.approx(expected.total, rel=1e-9)

    # Gmsh's reader gives a planar mesh three coordinates.
    points, cells = meshes.simplices(16, 4)
    flat = meshes.build(
        np.column_stack([points * [4, 1], 0 * points[:, 0]]), cells, cell="triangle"
    )
    space = vector_space(flat, 2)
    u, v, wh = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    wh.x.array[:] = uh.x.array
    wall = dolfinx.mesh.locate_entities_boundary(flat, 1, lambda x: x[0] < 1e-9)
    numbers = ufl.as_matrix([[7, 3, 0], [3, 7, 0], [0, 0, 2]]) / 5.2
    equation = inner(numbers * voigt(u), voigt(v)) * dx == inner(-1, v[1]) * dx
    assert bound(equation, wh, [held(space, wall)]).total == pytest.approx(expected.total, rel=1e-9)


def test_materials_by_tags_by_cells_and_by_a_formula_give_one_bound(beam):
    formula = ufl.conditional(beam.x[0] < 1, 10, 1)
    cellwise = interpolate(formula, fem.functionspace(beam.mesh, ("DG", 0)))
    values = cellwise.x.array.real[cellwise.function_space.dofmap.list[:, 0]].astype(np.int32)
    tags = dolfinx.mesh.meshtags(beam.mesh, 2, np.arange(len(values), dtype=np.int32), values)
    equation, uh, bcs = beam.solved(cellwise * beam.energy * dx)
    tagged = sum(k * beam.energy * dx(k, subdomain_data=tags) for k in (1, 10))
    for a in (tagged, formula * beam.energy * dx):
        found, expected = (bound(each, uh, bcs).total for each in (a == beam.L, equation))
        assert found == pytest.approx(expected, rel=1e-3)


def test_modulus_that_jumps_inside_cells_is_bounded(beam):
    """With no lateral contraction, a bar's strain is its tension over the modulus."""
    modulus, (u, v) = ufl.conditional(beam.x[0] < 1.1, 10, 1), (beam.u, beam.v)
    uh = interpolate(ufl.as_vector([beam.x[0] ** 2 / 8, 0]), beam.space)
    equation = modulus * inner(strain(u), strain(v)) * dx == inner(1, v[0]) * beam.ds(2)
    layers = [(10, 0, 1.1), (1, 1.1, 4)]
    error = (
        sum(4 * k / 3 * ((b / 4 - 1 / k) ** 3 - (a / 4 - 1 / k) ** 3) for k, a, b in layers) ** 0.5
    )
    with pytest.warns(UserWarning, match="algebraic"):
        estimate = bound(equation, uh, beam.bcs)
    assert error <= estimate.total <= 3 * error


def test_graded_rubber_is_bounded(beam):
    density = inner(hooke(*lame(beam.mesh, 0.4999))(strain(beam.u)), strain(beam.v))
    uh = interpolate(ufl.as_vector([beam.x[1], 0]), beam.space)
    stress = ufl.exp(beam.x[0]) * ufl.as_matrix([[0, 1], [1, 0]]) / 2.9998
    L = inner(stress * ufl.FacetNormal(beam.mesh), beam.v) * ufl.ds
    L -= inner(ufl.div(stress), beam.v) * dx
    estimate = bound(ufl.exp(beam.x[0]) * density * dx == L, uh)
    assert estimate.relative < 1e-3  # what is left is the data's oscillation


def test_heat_and_pressure_are_read_and_a_wrong_expansion_is_measured(beam):
    """A body on two planes of symmetry swells evenly."""
    (mu, lam), v, pressure, swelling = beam.moduli, beam.v, 0.7, 0.2
    thermal = inner(beam.law(swelling * Identity(2)), strain(v)) * dx
    L = thermal + inner(-pressure * ufl.FacetNormal(beam.mesh), v) * (beam.ds(2) + beam.ds(4))
    bcs = [held(beam.space, beam.tags.find(tag), axis=i) for i, tag in enumerate((1, 3))]
    bulk = 2 * float(mu.value + lam.value)
    uh = interpolate((swelling - pressure / bulk) * beam.x, beam.space)
    estimator = GuaranteedEstimator(beam.a == L, uh, bcs)
    assert estimator.estimate().relative < 1e-12
    uh.x.array[:] *= 1.5
    with pytest.warns(UserWarning, match="algebraic"):
        assert 1 / 3 <= estimator.estimate().relative * (1 + 1e-9) <= 1.05 / 3


def test_pins_that_carry_nothing_leave_the_bound_of_a_free_body(beam):
    L = inner(beam.x[1] ** 3 * ufl.FacetNormal(beam.mesh)[0], beam.v[0]) * ufl.ds
    pins = [beam.pin((0, 0), 0), beam.pin((0, 0), 1), beam.pin((4, 0), 1)]
    free, pinned = (bound(*beam.solved(L=L, bcs=bcs), lower=True) for bcs in ([], pins))
    assert pinned.total == pytest.approx(free.total, rel=1e-7)
    assert 0.9 * free.total <= free.lower <= free.total
    too_many = guaranteed_estimate(*beam.solved(L=L, bcs=[*pins, beam.pin((4, 0), 0)]))
    assert "infinite energy" in too_many.reasons[0]


def test_springs_in_one_direction_hold_a_body_that_may_slide(beam):
    normal = ufl.FacetNormal(beam.mesh)
    springs = ufl.exp(beam.x[0]) * inner(dot(beam.u, normal), dot(beam.v, normal)) * beam.ds(3)
    estimate = bound(*beam.solved(beam.a + springs, bcs=[]), lower=True)
    assert 0.7 * estimate.total <= estimate.lower <= estimate.total


def test_springs_on_a_roller_count_in_the_error_of_its_values(beam):
    a, x = beam.a + 1e6 * inner(beam.u, beam.v) * beam.ds(3), beam.x[0]
    bcs, data = [held(beam.space, beam.tags.find(3), axis=1)], ufl.as_vector([0, x * (4 - x)])
    estimate = bound(a == 0, fem.Function(beam.space), bcs, dirichlet_data=data)
    assert 1 <= estimate.total / np.sqrt(1e6 * 4**5 / 30) <= 1.001


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
@pytest.mark.parametrize("wrong", [0, 1e-7, 1e-2])
def test_stress_is_symmetric_and_does_the_work_of_the_loads(beam, wrong):
    equation, uh, bcs = beam.solved()
    uh.x.array[:] *= 1 + wrong
    stress = equilibrate(equation, uh, bcs)
    values = stress.x.array.reshape(-1, 2, 2)
    np.testing.assert_array_equal(values, values.transpose(0, 2, 1))
    work = fem.assemble_vector(meshes.real_form(inner(stress, grad(beam.v)) * dx - beam.L)).array
    work[bcs[0].dof_indices()[0]] = 0
    assert np.abs(work).max() < 1e-11 * np.abs(values).max()


def test_one_line_solves_the_cantilever_to_a_tolerance(beam):
    result = solve_to_tolerance(
        beam.a == beam.L, fem.Function(beam.space), beam.bcs, relative_tolerance=0.02
    )
    error = np.sqrt(WORK["cantilever"] + meshes.integrate(result.solution[1], 2))
    assert result.converged and result.estimate.guaranteed
    assert error <= result.estimate.total <= min(1.3 * error, 0.02 * WORK["cantilever"] ** 0.5)
