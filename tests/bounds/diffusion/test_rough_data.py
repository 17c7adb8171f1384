"""Data that a rule on whole cells does not resolve is counted, or the bound is not guaranteed."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import conditional, dx, grad, inner

from dolfinx_recovery import Diffusion, GuaranteedEstimator, goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.enclosure import taylor_models
from dolfinx_recovery._base.enclosure.taylor_models import Enclosure
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes, random_rough, trials
from support.problems import DIRICHLET, NEUMANN, Manufactured, all_three, kim
from support.random_problems import ROUNDS
from support.rough import KINDS, Numbers, Rough

pytestmark = pytest.mark.filterwarnings("ignore:most of the error is algebraic")
SPOT = (0.43, 0.57)


def square(n, comm=meshes.MPI.COMM_WORLD):
    return meshes.build(*meshes.simplices(n, n), comm)


def squared_distance(mesh, point=SPOT):
    x = ufl.SpatialCoordinate(mesh)
    return (x[0] - point[0]) ** 2 + (x[1] - point[1]) ** 2


def torsion(x, y):
    """-Laplace z = 1 on the unit square. The mean of any other solution is the integral of f z."""
    m = np.arange(1, 200, 2) * np.pi
    series = 4 / m**3 * np.sin(m * x) * np.cosh(m * (y - 0.5)) / np.cosh(m / 2)
    return x * (1 - x) / 2 - series.sum()


@pytest.mark.parametrize(
    ("source", "radii", "spread"),
    [
        (lambda t: conditional(t < 1, 1.0, 0.0), (1e-4, 0.01, 0.1), 8),
        (lambda t: ufl.exp(-t), (1e-4, 0.004), 4),
    ],
    ids=["heater", "laser"],
)
def test_interval_holds_the_mean_temperature_of_a_small_source(source, radii, spread):
    mesh = square(8)
    radius = fem.Constant(mesh, 1.0)
    problem = Diffusion(mesh, f=source(squared_distance(mesh) / radius**2))
    for radius.value in radii:
        uh, r = problem.solve(), float(radius.value)
        estimate = goal_estimate(problem.equation, uh, problem.bcs, goal=uh * dx)
        exact = np.pi * r**2 * (torsion(*SPOT) - r**2 / spread)
        assert estimate.guaranteed
        assert estimate.interval[0] <= exact <= estimate.interval[1]
        assert estimate.total < exact or r < 0.01


def test_a_layer_between_the_quadrature_points_is_counted():
    mesh = square(8)
    x = ufl.SpatialCoordinate(mesh)
    k = conditional(abs(x[0] - 0.3027) < 0.002, 1e-3, 1.0)
    ends = lambda x: np.where(np.isclose(x[0] * (1 - x[0]), 0), DIRICHLET, NEUMANN)  # noqa: E731
    problem = Manufactured(mesh, 1, lambda x: x[0], kinds=ends)
    form = k * inner(grad(problem.uh), grad(ufl.TestFunction(problem.space))) * dx
    estimate = guaranteed_estimate(form == 0, problem.uh, problem.bcs, lower=True)
    error = np.sqrt(0.996 + 0.004 * 1e-3 - 1 / (0.996 + 0.004 / 1e-3))
    assert estimate.guaranteed
    assert estimate.lower <= error <= estimate.total < 3 * error


@pytest.mark.parametrize(
    ("cell", "degree", "kind"),
    [
        *(("triangle", 1, kind) for kind in KINDS),
        ("quadrilateral", 1, "layer"),
        ("tetrahedron", 1, "heater"),
    ],
)
def test_properties_of_the_bound_on_rough_problems(cell, degree, kind):
    for seed in range(ROUNDS):
        found = random_rough.bound_trial(cell, degree, kind, np.random.default_rng(seed))
        trials.assert_all_hold(found, seed)


def test_properties_of_a_goal_that_jumps():
    for seed in range(ROUNDS):
        found = random_rough.goal_trial("triangle", 1, "heater", np.random.default_rng(seed))
        trials.assert_all_hold(found, seed)


def rough(mesh, kind, width=0.05, strength=1.5):
    numbers = Numbers(np.array(SPOT), np.array([0.6, 0.8]), width, strength, 0.1, 10.0)
    return Rough(mesh, 1, kind, numbers, kinds=all_three)


@pytest.mark.parametrize(("kind", "width"), [("heater", 0.2), ("peak", 0.2), ("singular", 0.1)])
def test_bound_is_sharp_once_the_mesh_resolves_the_data(kind, width):
    problem = rough(square(32), kind, width)
    estimate = guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact)
    assert estimate.guaranteed
    assert 1 <= estimate.total / problem.error() < 1.35
    assert 0 < estimate.parts["quadrature"] < 0.1 * estimate.total


@pytest.mark.parallel
def test_pieces_do_not_depend_on_the_partition():
    shared, alone = (
        guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact)
        for comm in (meshes.MPI.COMM_WORLD, meshes.MPI.COMM_SELF)
        for problem in [rough(square(5, comm), "heater", 0.01)]
    )
    assert shared.guaranteed
    indicators = [meshes.cell_values(each.indicators) for each in (shared, alone)]
    np.testing.assert_allclose(*indicators, rtol=1e-6)


def test_a_load_that_is_integrable_but_has_no_finite_norm():
    """-Laplace (1 - r) = 1 / r, in the plane."""
    problem = rough(square(16), "singular", strength=1.0)
    estimate = guaranteed_estimate(*problem.arguments, dirichlet_data=problem.exact)
    assert estimate.guaranteed
    assert 1 <= estimate.total / problem.error() < 20


@pytest.mark.parametrize("degree", [1, 2])
def test_enclosing_smooth_data_adds_under_a_thousandth(degree, monkeypatch):
    mesh = square(32)
    x = ufl.SpatialCoordinate(mesh)
    a = conditional(x[1] < 0.5, 1.0, 1.0 + 1e-9) * (2 + ufl.sin(3 * x[0] * x[1]))
    problem = Manufactured(mesh, degree, kim, a=a, kinds=all_three)
    estimator = GuaranteedEstimator(*problem.arguments)
    enclosed = estimator.estimate()
    assert 0 < enclosed.parts["quadrature"]

    def nothing_missed(self, *arguments):
        bounds = enclose(self, *arguments)
        bounds[..., 2:] = 0
        return bounds

    enclose = Enclosure._enclose
    monkeypatch.setattr(Enclosure, "_enclose", nothing_missed)
    sampled = estimator.estimate()
    assert sampled.parts["quadrature"] == 0
    assert enclosed.total == pytest.approx(sampled.total, rel=1e-3)


def test_a_jump_along_facets_costs_nothing():
    mesh = square(8)
    x = ufl.SpatialCoordinate(mesh)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] < 0.375, 1.0, 50.0))
    found = []
    for a in k, conditional(x[0] < 0.375, 1.0, 50.0):
        problem = Diffusion(mesh, a=a, f=a)
        found.append(guaranteed_estimate(problem.equation, problem.solve(), problem.bcs))
    assert found[1].total == pytest.approx(found[0].total, rel=1e-9)
    assert found[1].parts["quadrature"] < 1e-6 * found[1].total


def test_a_peak_in_the_neumann_data_is_counted():
    """The flow enters through a slot that no quadrature point sees, and leaves at x = 0."""
    mesh = square(4)
    x = ufl.SpatialCoordinate(mesh)
    left = lambda x: np.where(x[0] < 1e-9, DIRICHLET, NEUMANN)  # noqa: E731
    problem = Manufactured(mesh, 1, lambda x: x[0], kinds=left)
    slot = conditional(ufl.And(abs(x[1] - 0.3027) < 1e-3, x[0] > 0.9), 500.0, 0.0)
    L = inner(slot, ufl.TestFunction(problem.space)) * ufl.ds
    a = inner(grad(ufl.TrialFunction(problem.space)), grad(ufl.TestFunction(problem.space))) * dx
    uh = solve_forms(a, L, problem.bcs, None, "u")
    estimate = goal_estimate(a == L, uh, problem.bcs, goal=uh * dx)
    assert not uh.x.array.any()
    assert estimate.guaranteed
    assert estimate.interval[0] <= 0.5 <= estimate.interval[1]  # the mean over y is x


def test_a_peak_in_the_dirichlet_data_is_counted():
    """Any function with a bump of height 1 on the boundary has an energy of about 1 or more."""
    mesh = square(4)
    problem = Diffusion(mesh)
    bump = ufl.exp(-squared_distance(mesh, (0.3027, 0)) / 1e-3**2)
    estimate = guaranteed_estimate(
        problem.equation, problem.solve(), problem.bcs, dirichlet_data=bump
    )
    assert estimate.guaranteed
    assert estimate.parts["dirichlet"] >= 0.99  # on the half plane it is 1


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (lambda x: {"f": abs(x[0] - 0.3027) ** -0.75}, r"load .* near \(0\.[23]"),
        (lambda x: {"f": ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) ** -1}, r"load .* near \(0\.[23]"),
        (lambda x: {"a": abs(x[0] - 0.3027)}, r"reaches zero near \(0\.[23]"),
        (
            lambda x: {"c": conditional(abs(x[0] - 0.3027) < 1e-4, -1e3, 1.0)},
            "reaction .* negative",
        ),
        (
            lambda x: {"exact": conditional(abs(x[0] - 0.3027) < 1e-4, 1.0, 0.0)},
            r"jumps near \(0\.[23]",
        ),
    ],
    ids=["line", "strong point", "zero", "negative", "jump"],
)
def test_what_cannot_be_enclosed_is_named_with_its_place(data, words):
    mesh = square(8)
    data = data(ufl.SpatialCoordinate(mesh))
    exact, problem = data.pop("exact", None), Diffusion(mesh, **{"f": 1} | data)
    arguments = (problem.equation, problem.solve(), problem.bcs)
    estimate = guaranteed_estimate(*arguments, dirichlet_data=exact)
    assert not estimate.guaranteed
    assert np.isfinite(estimate.total)
    assert re.search(words, " ".join(estimate.reasons))


@pytest.mark.parallel
@pytest.mark.parametrize("spot", [0, 1e6])
def test_one_model_for_all_cells_changes_little_and_hides_no_peak(spot, monkeypatch):
    mesh = square(72)
    x, peak = ufl.SpatialCoordinate(mesh), ufl.exp(-squared_distance(mesh) / 1e-4**2)
    load = ufl.sin(3 * x[0]) + spot * peak
    problem = Diffusion(mesh, a=2 + ufl.sin(x[0] * x[1]), f=load)
    estimator = GuaranteedEstimator(problem.equation, problem.solve(), problem.bcs)
    overall = estimator.estimate()
    monkeypatch.setattr(taylor_models, "MANY", np.inf)
    each = estimator.estimate()
    assert overall.guaranteed
    assert overall.total != each.total
    assert overall.total == pytest.approx(each.total, rel=0.025 if spot else 1e-3)  # _STEADY / 2
    assert (overall.total > 0.1) == (spot > 0)
