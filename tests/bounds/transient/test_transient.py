"""The bound in space and time, against exact solutions."""

import functools
import math

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

from dolfinx_recovery import TransientEstimator, mark, refine
from support import entities, meshes, random_transient, trials
from support.heat import Heat
from support.problems import all_three, sines
from support.random_problems import ROUNDS

DECAY, SWING = (2 * np.pi**2, 0), (0, 2 * np.pi)


@functools.cache
def mode(n, degree):
    """The slowest mode, which decays or swings at the rates that a Constant holds."""
    mesh = meshes.build(*meshes.simplices(n, n))
    p = fem.Constant(mesh, np.zeros(2))
    heat = Heat(mesh, degree, lambda x, t: sines(x) * ufl.exp(-p[0] * t) * ufl.cos(p[1] * t))
    heat.rates = p
    return heat


def run(n, degree, rates, steps, scheme):
    heat = mode(n, degree)
    heat.rates.value = rates
    return heat.run([(0.1 if rates == DECAY else 1) / steps] * steps, scheme), heat


@pytest.mark.parametrize("scheme", ["euler", "crank"])
@pytest.mark.parametrize(
    ("n", "degree", "rates", "larger"),
    [(8, 1, DECAY, "space"), (10, 3, DECAY, "time"), (10, 3, SWING, "time")],
)
def test_bound_is_sharp_whether_space_or_time_dominates(n, degree, rates, larger, scheme):
    estimate, heat = run(n, degree, rates, 20, scheme)
    assert estimate.guaranteed
    assert max(estimate.parts, key=estimate.parts.get) == larger
    assert 1 <= estimate.total / heat.error() <= 1.5
    assert np.linalg.norm(meshes.cell_values(estimate.indicators)) == pytest.approx(estimate.total)


@pytest.mark.parametrize("scheme", ["euler", "crank"])
@pytest.mark.parametrize(("n", "degree"), [(8, 1), (10, 3)])
def test_convection_is_bounded_while_its_velocity_stays(n, degree, scheme):
    mesh = meshes.build(*meshes.simplices(n, n))
    b = fem.Constant(mesh, np.array([5.0, 2.0]))
    heat = Heat(mesh, degree, lambda x, t: sines(x) * ufl.cos(2 * np.pi * t), b=b)
    estimator = heat.estimator()
    for _ in range(20):
        heat.advance(0.05, scheme)
        estimate = estimator.step()
    most = 1.75 if (degree, scheme) == (3, "crank") else 1.25
    assert estimate.guaranteed and 1 <= estimate.total / heat.error() <= most
    b.value *= 2
    heat.advance(0.05, scheme)
    assert estimator.step().reasons == ("The velocity changes in time.",)


def test_a_load_on_interior_facets_is_followed():
    """The solution is t (1/2 - |x - 1/2|), which is in the space."""
    mesh = meshes.build(*meshes.simplices(4, 4), ghost_mode=meshes.GhostMode.shared_facet)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    uh, v, t = fem.Function(space), ufl.TestFunction(space), fem.Constant(mesh, np.float64(0))
    ridge = ufl.dS(1, subdomain_data=entities.tag(mesh, 1, lambda x: np.isclose(x[0], 0.5)))
    tent = fem.Function(space)
    tent.interpolate(lambda x: 0.5 - abs(x[0] - 0.5))
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    F = (inner(grad(uh), grad(v)) - inner(tent, v)) * dx - inner(2 * t, v("+")) * ridge
    estimator = TransientEstimator(F == 0, uh, [fem.dirichletbc(uh.copy(), ends)], time=t)
    totals = []
    for t.value, factor in (1, 1), (2, 2), (3, 3.3):
        uh.x.array[:] = factor * tent.x.array
        totals.append(estimator.step())
    assert totals[2].guaranteed and totals[1].total < 1e-12
    assert totals[2].total >= 0.3 * np.sqrt(1 / 12)  # the error at the end alone


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("crank", 2)])
def test_each_part_falls_at_its_own_order_alone(scheme, order):
    parts = {
        (n, steps): run(n, 2, SWING, steps, scheme)[0].parts
        for n, steps in [(8, 12), (16, 12), (16, 24)]
    }
    by_mesh, by_step = (
        {name: math.log2(parts[a][name] / parts[b][name]) for name in ("space", "time")}
        for a, b in [((8, 12), (16, 12)), ((16, 12), (16, 24))]
    )
    assert by_mesh == pytest.approx({"space": 2, "time": 0}, abs=0.1)
    assert by_step["space"] == pytest.approx(0, abs=0.15)
    assert (
        order - 0.1 < by_step["time"] < order + 0.5
    )  # the bubbles and the loads' rest fall faster


@pytest.mark.parametrize("sides", random_transient.SIDES)
def test_properties_of_random_problems(sides):
    for seed in range(2 * ROUNDS):
        found = random_transient.random_trial("triangle", 1, sides, np.random.default_rng(seed))
        trials.assert_all_hold(found, seed)


def test_bound_is_rounding_for_a_solution_in_the_space_and_quadratic_in_time():
    mesh = meshes.build(*meshes.simplices(3, 3))
    heat = Heat(mesh, 1, lambda x, t: (1 + x[0] - 2 * x[1]) * (1 + t - 3 * t**2), kinds=all_three)
    assert heat.run([0.1, 0.25, 0.05], "crank").total < 1e-10


@pytest.mark.parallel
def test_result_does_not_depend_on_the_partition():
    found = []
    for comm in meshes.MPI.COMM_WORLD, meshes.MPI.COMM_SELF:
        mesh = meshes.build(*meshes.simplices(4, 4), comm)
        heat = Heat(mesh, 1, lambda x, t: ufl.sin(x[0] + 3 * t), kinds=lambda x: 2)
        found.append(heat.run([0.1, 0.2, 0.1], "crank"))
    assert found[0].parts == pytest.approx(found[1].parts, rel=1e-7)
    np.testing.assert_allclose(*(meshes.cell_values(x.indicators) for x in found), rtol=1e-6)


class Insulated:
    """A square whose temperature is even, and so is the integral of its load over time."""

    def __init__(self, load, measure=dx):
        self.mesh = mesh = meshes.build(*meshes.simplices(2, 2))
        space = fem.functionspace(mesh, ("Lagrange", 1))
        self.uh = fem.Function(space)
        self.time, self.power, self.k, self.m = (
            fem.Constant(mesh, dolfinx.default_scalar_type(value)) for value in (0, 0, 1, 1)
        )
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.equation = self.k * inner(grad(u), grad(v)) * dx == inner(load(self), v) * measure
        self.estimator = TransientEstimator(self.equation, self.uh, time=self.time, capacity=self.m)

    def step(self, time, value=0.0):
        self.time.value, self.uh.x.array[:] = time, value
        return self.estimator.step()


@pytest.mark.parametrize(("measure", "heat"), [(dx, 1), (ufl.ds, 4)], ids=["cells", "facets"])
def test_a_pulse_between_the_levels_and_the_gauss_times_is_counted(measure, heat):
    square = Insulated(
        lambda s: ufl.conditional(abs(ufl.real(s.time) - 0.13) < 1e-3, 500, 0), measure
    )
    assert square.step(0.1).total == 0
    estimate = square.step(0.2)
    assert estimate.guaranteed
    assert estimate.total >= estimate.parts["time"] >= heat
    assert square.step(0.3).last.total == 0


def test_a_load_that_is_switched_at_a_level_costs_nothing():
    square = Insulated(lambda s: ufl.conditional(ufl.real(s.time) < 0.3, 2, 0))
    for time in np.cumsum([0.1] * 3):
        estimate = square.step(time, 2 * time)
    assert estimate.total < 1e-12


def test_overwritten_data_is_interpolated_and_what_depends_on_it_is_enclosed():
    """With a power of t, the temperature is t^2 / 2, or t^9 / 9 for its eighth power."""
    plain, steep = Insulated(lambda s: s.power), Insulated(lambda s: s.power**8)
    for time in 0.5, 1.0:
        plain.power.value = steep.power.value = time
        exact, rough = plain.step(time, time**2 / 2), steep.step(time)
    assert exact.total < 1e-12
    assert rough.guaranteed
    assert 1 / 9 <= rough.total < 1


@pytest.mark.parametrize(("name", "words"), [("k", "diffusion"), ("m", "capacity")])
def test_a_coefficient_that_changes_gets_an_estimate(name, words):
    square = Insulated(lambda s: 1)
    assert square.step(0.1).guaranteed
    getattr(square, name).value = 1.1
    estimate = square.step(0.2)
    assert not estimate.guaranteed
    assert words in estimate.reasons[0]
    assert estimate.total == pytest.approx(0.2, rel=0.1)


def test_bad_steps_raise_and_leave_the_estimator_as_it_was():
    square = Insulated(lambda s: 1)
    with pytest.raises(ValueError, match="call step"):
        square.estimator.next_step(1)
    square.step(0.1)
    for time in 0.1, 0.05, np.nan:
        with pytest.raises(ValueError, match="the time is"):
            square.step(time)
    with pytest.raises(ValueError, match="NaN"):
        square.step(0.2, np.nan)
    square.m.value = 0
    with pytest.raises(ValueError, match="capacity is not positive near"):
        square.step(0.2)
    square.m.value = 1
    square.step(0.7, 5.0)
    square.estimator.undo()
    with pytest.raises(ValueError, match="no step to undo"):
        square.estimator.undo()
    estimate = square.step(0.2)
    assert estimate.guaranteed
    assert estimate.total == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"time": 0.0}, TypeError, "time must be"),
        ({"capacity": -1}, ValueError, "not positive"),
        ({"capacity": "1"}, TypeError, "capacity must be"),
        ({"initial_data": np.sin}, TypeError, "initial_data must be"),
        ({"initial_error": -1.0}, ValueError, "initial_error must be"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    square = Insulated(lambda s: 1)
    with pytest.raises(error, match=words):
        TransientEstimator(square.equation, square.uh, **{"time": square.time} | options)


def test_any_spelling_gives_the_same_bound_and_nothing_of_the_callers_changes():
    heat = mode(8, 1)
    heat.rates.value = SWING
    heat.start()
    residual, options = ufl.action(heat.lhs, heat.uh) - heat.rhs, {"time": heat.time}
    equations = [heat.lhs == heat.rhs, residual == 0, -heat.lhs == -heat.rhs]
    estimators = [TransientEstimator(each, heat.uh, heat.bcs, **options) for each in equations]
    for _ in range(2):
        heat.advance(0.1, "crank")
        totals = [each.step().total for each in estimators]
    assert totals == pytest.approx([totals[0]] * 3, rel=1e-9)
    assert (float(heat.time), heat.uh.x.array.tolist()) == (0.2, heat.levels[-1][1].tolist())
    assert not PETSc.Options("dolfinx_recovery_").getAll()


@pytest.mark.parametrize("scheme", ["euler", "crank"])
def test_the_proposed_step_has_about_the_time_part_that_was_asked_for(scheme):
    heat = mode(16, 2)
    heat.rates.value = (8, 0)
    heat.start()
    estimator = heat.estimator()
    for _ in range(3):
        heat.advance(0.01, scheme)
        last = estimator.step().last
    tolerance = last.parts["time"] / math.sqrt(0.01) * 4
    length = estimator.next_step(tolerance)
    assert length == pytest.approx(0.04 if scheme == "euler" else 0.02)
    heat.advance(length, scheme)
    found = estimator.step().last.parts["time"]
    assert found == pytest.approx(tolerance * math.sqrt(length), rel=0.5)


def test_steering_takes_a_third_of_the_equal_steps_after_a_sudden_start():
    mesh = meshes.build(*meshes.simplices(6, 6))
    heat = Heat(mesh, 1, lambda x, t: sines(x) * (1 - ufl.exp(-30 * t)))
    estimator, length, taken = heat.estimator(), 0.05, 0
    while (now := heat.levels[-1][0]) < 1:
        heat.advance(length := min(length, 1.0001 - now))
        estimate, taken = estimator.step(), taken + 1
        if estimate.last.parts["time"] > 0.15 * math.sqrt(length):
            estimator.undo()
            heat.levels.pop()
        length = estimator.next_step(0.1)
    assert heat.error() <= estimate.total
    # The first third of the equal steps has too large an error already.
    assert estimate.parts["time"] < heat.run([1 / (3 * taken)] * taken).parts["time"]


def test_the_bound_goes_on_across_a_refinement():
    def exact(x, t):
        return sines(x) * ufl.cos(3 * t)

    coarse = Heat(meshes.build(*meshes.simplices(4, 4)), 1, exact)
    before = coarse.run([0.1] * 2)
    new = refine(coarse.mesh, mark(before), functions=[coarse.uh])
    fine = Heat(new.mesh, 1, exact)
    fine.start(0.2, new.functions[0])
    estimator = fine.estimator(initial_data=None, initial_error=before.total)
    for _ in range(2):
        fine.advance(0.1)
        after = estimator.step()
    assert after.parts["initial"] == pytest.approx(before.total)
    assert 1 <= after.total / math.hypot(coarse.error(end=False), fine.error()) < 1.3


def test_an_initial_value_may_miss_the_boundary_values():
    heat = mode(8, 1)
    heat.rates.value = DECAY
    heat.start()
    heat.uh.x.array[:] = heat.levels[0][1][:] = heat.uh.x.array + 0.5
    estimator = heat.estimator()
    for _ in range(3):
        heat.advance(0.01)
        estimate = estimator.step()
    assert estimate.guaranteed
    assert heat.error() <= estimate.total


def test_a_point_load_that_the_form_lacks_is_noticed():
    heat = mode(8, 1)
    heat.rates.value = (0, 0)
    heat.start()
    heat.extra = 5.0 * np.isclose(heat.space.tabulate_dof_coordinates()[:, :2], 0.5).all(axis=1)
    estimator = heat.estimator()
    for _ in range(8):
        heat.advance(1.0)
        estimate = estimator.step()
    heat.extra = 0.0
    assert "another problem" in estimate.reasons[0]
