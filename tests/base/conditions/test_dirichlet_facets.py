"""The bounds are for the facets that the user meant, however the conditions are written."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

from dolfinx_recovery import GuaranteedEstimator, goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import fans, meshes
from support.problems import interpolate
from support.random_problems import SEEDS, SHAPES, random_problem
from support.split_conditions import ORDINARY, WAYS, split_conditions


class Poisson:
    def __init__(self, grid, degree=1, f=1.0, g=0.0):
        self.mesh = mesh = meshes.build(*grid)
        self.space, self.dim = fem.functionspace(mesh, ("Lagrange", degree)), mesh.topology.dim - 1
        u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.a = inner(grad(u), grad(self.v)) * dx
        self.L = (
            inner(fem.Constant(mesh, f), self.v) * dx + inner(fem.Constant(mesh, g), self.v) * ds
        )
        mesh.topology.create_connectivity(self.dim, self.dim + 1)

    def facets(self, where=lambda x: x[0] == x[0], inside=False):
        """The boundary facets, or any facets, whose centres satisfy a condition."""
        locate = dolfinx.mesh.locate_entities if inside else dolfinx.mesh.locate_entities_boundary
        facets = locate(self.mesh, self.dim, lambda x: x[0] == x[0])
        centres = dolfinx.mesh.compute_midpoints(self.mesh, self.dim, facets).reshape(-1, 3)
        return facets[where(centres.T)]

    def dofs(self, facets):
        return fem.locate_dofs_topological(self.space, self.dim, facets)

    def held(self, dofs, value=0.0):
        if not callable(value):
            return fem.dirichletbc(value, dofs.astype(np.int32), self.space)
        function = fem.Function(self.space)
        function.interpolate(value)
        return fem.dirichletbc(function, dofs.astype(np.int32))

    def solved(self, bcs):
        self.uh = solve_forms(self.a, self.L, bcs, None, "u")
        return self.a == self.L, self.uh, bcs


def on(*planes):
    return lambda x: np.any([np.isclose(x[axis], at) for axis, at in planes], axis=0)


SIDES = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1)]
SQUARE, CUBE = meshes.simplices(4, 4), meshes.simplices(3, 3, 3)
TWO_CELLS_WIDE = ("tetrahedron", "disjoint faces")
JITTERED = meshes.distorted(*meshes.crossed(3), 0.04, np.random.default_rng(0))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("grid", "degree", "where"),
    [
        *((SQUARE, 1, on(*SIDES[:count])) for count in (1, 2, 3, 4)),
        (meshes.simplices(2, 2), 1, on(*SIDES[:4])),
        (JITTERED, 1, on((0, 0), (0, 1))),
        (SQUARE, 1, lambda x: on((1, 0))(x) & (x[0] < 0.25)),
        (meshes.l_shape(2), 1, lambda x: x[0] == x[0]),
        (fans.disc(6), 1, lambda x: x[0] == x[0]),
        (meshes.boxes(3, 3), 1, on(*SIDES[:4])),
        *((CUBE, 1, on(*SIDES[:count])) for count in (1, 6)),
        (CUBE, 2, on(*SIDES[:3])),
        (meshes.simplices(4, 4, 1), 2, on(*SIDES[:4])),
        (meshes.boxes(3, 3, 1), 1, on(*SIDES[:4])),
    ],
)
def test_ordinary_conditions_leave_no_doubt(grid, degree, where):
    p = Poisson(grid, degree)
    arguments = p.solved([p.held(p.dofs(p.facets(where)))])
    read = guaranteed_estimate(*arguments)
    assert read.guaranteed
    told = guaranteed_estimate(*arguments, dirichlet_facets=p.facets(where))
    assert read.total == pytest.approx(told.total, rel=1e-9)


def l_on_the_floor(x):
    return on((2, 0))(x) & ((x[0] < 1 / 3) | (x[1] > 2 / 3))


def bent_electrode(x):
    return (on((0, 0.75))(x) & (x[1] > 0.25)) | (on((1, 0.25))(x) & (x[0] < 0.75))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("grid", "parts", "inside"),
    [
        (meshes.simplices(6, 1), [on((1, 0), (1, 1))], False),
        (meshes.simplices(3, 3, 1), [on((2, 0), (2, 1))], False),
        (CUBE, [on((0, 0), (1, 1))], False),
        (meshes.simplices(2, 2, 2), [on(*SIDES[:5])], False),
        (CUBE, [l_on_the_floor], False),
        (
            SQUARE,
            [lambda x: on((1, 0))(x) & (x[0] < 0.25), lambda x: on((1, 0))(x) & (x[0] > 0.5)],
            False,
        ),
        (SQUARE, [bent_electrode], True),
        (SQUARE, [on((0, 0)), on((0, 0.25))], True),
        (meshes.simplices(6, 6), [on((0, 0.5), (1, 0))], True),
    ],
)
def test_both_readings_are_bounded_where_a_free_facet_has_only_constrained_dofs(
    grid, parts, inside
):
    p = Poisson(grid, g=1.0)
    meant = [p.facets(where, inside) for where in parts]
    arguments = p.solved([p.held(p.dofs(facets)) for facets in meant])
    read = guaranteed_estimate(*arguments, lower=True)
    told = guaranteed_estimate(*arguments, lower=True, dirichlet_facets=np.concatenate(meant))
    assert read.guaranteed and told.guaranteed
    assert read.total >= told.total * (1 - 1e-3)
    assert read.lower < told.lower


def test_a_strip_one_cell_thick_is_heated_through_its_ends():
    points, cells = meshes.simplices(10, 1)
    p = Poisson((points * [1, 0.1], cells), f=0.0, g=1.0)
    estimate = guaranteed_estimate(*p.solved([p.held(p.dofs(p.facets()))]), lower=True)
    error = np.sqrt(np.sum(16 * 0.1**2 / (np.pi * np.arange(1, 999, 2)) ** 3))
    assert estimate.guaranteed
    assert error <= estimate.total
    assert estimate.lower == 0  # as it must be if the ends are held too


def test_a_tagged_term_shows_that_a_gap_may_be_free():
    p = Poisson(SQUARE)
    gap = p.facets(lambda x: on((1, 0))(x) & on((0, 0.375))(x))
    tags = dolfinx.mesh.meshtags(p.mesh, 1, gap, np.ones_like(gap))
    p.L = inner(1, p.v) * ds(1, subdomain_data=tags)
    arguments = p.solved([p.held(p.dofs(p.facets()))])
    told = guaranteed_estimate(
        *arguments, lower=True, dirichlet_facets=np.setdiff1d(p.facets(), gap)
    )
    assert guaranteed_estimate(*arguments).total >= told.lower > 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("grid", [meshes.simplices(6, 6), meshes.simplices(4, 4, 4)])
def test_a_body_may_be_held_throughout(grid):
    p = Poisson(grid)
    dofs = fem.locate_dofs_geometrical(
        p.space, lambda x: np.all(abs(x[: p.dim + 1] - 0.5) < 0.26, axis=0)
    )
    assert guaranteed_estimate(*p.solved([p.held(dofs)])).guaranteed


@pytest.mark.parallel
def test_dofs_that_show_no_facet_for_certain_ask_for_the_facets():
    p = Poisson(meshes.simplices(1, 1))
    arguments = p.solved([p.held(p.dofs(p.facets()))])
    goal = {"goal": p.uh * dx}
    for estimate in (guaranteed_estimate(*arguments), goal_estimate(*arguments, **goal)):
        assert estimate.reasons[:1] == (
            "The dofs of bcs do not show which facets at (0, 0) are held: pass dirichlet_facets.",
        )
    told = goal_estimate(*arguments, **goal, dirichlet_facets=p.facets(on((0, 0), (0, 1))))
    assert told.guaranteed
    assert told.interval[0] <= 1 / 12 <= told.interval[1]


@pytest.mark.parametrize("n", [2, 4])
def test_a_condition_for_each_face_with_no_dof_in_two(n):
    p = Poisson(meshes.simplices(n, n, n))
    zero, rng = fem.Function(p.space), np.random.default_rng(0)
    arguments = p.solved(split_conditions(p.space, p.facets(), zero, rng, "disjoint faces"))
    estimate = goal_estimate(*arguments, goal=p.uh * dx)
    assert estimate.guaranteed
    assert estimate.interval[0] <= 0.0201685 <= estimate.interval[1]


@pytest.mark.parallel
@pytest.mark.parametrize(("grid", "degree"), [(SQUARE, 1), (SQUARE, 2), (CUBE, 1), (CUBE, 2)])
@pytest.mark.parametrize("corners", ["both", "all round first", "lid", "walls"])
def test_a_hot_lid_on_cold_walls_has_infinite_energy(grid, degree, corners):
    p = Poisson(grid, degree, f=0.0)
    lid, walls = p.dofs(p.facets(on((1, 1)))), p.dofs(p.facets(lambda x: x[1] < 0.99))
    if corners == "all round first":
        walls = p.dofs(p.facets())
    lid = np.setdiff1d(lid, walls) if corners == "walls" else lid
    walls = np.setdiff1d(walls, lid) if corners == "lid" else walls
    arguments = p.solved([p.held(walls), p.held(lid, 1.0)])
    (reason,) = guaranteed_estimate(*arguments).reasons
    assert "clash" in reason and "infinite" in reason
    if degree == 2 or corners in ("both", "all round first"):
        assert "clash at (0, 1" in reason
    if p.dim == 1:
        assert goal_estimate(*arguments, goal=p.uh * dx).reasons[0] == reason

    def dome(x):
        return np.prod(np.sin(np.pi * x[: p.dim + 1 : 2]), axis=0)

    assert guaranteed_estimate(*p.solved([p.held(walls), p.held(lid, dome)])).guaranteed


def test_a_clash_comes_and_goes_with_the_values():
    p = Poisson(SQUARE)
    value = fem.Constant(p.mesh, 0.0)
    lid = fem.dirichletbc(value, p.dofs(p.facets(on((1, 1)))), p.space)
    equation, uh, bcs = p.solved([p.held(p.dofs(p.facets(on((0, 0))))), lid])
    estimator = GuaranteedEstimator(equation, uh, bcs, lower=True)
    for value.value in (1e-6, 0.0, 1e6):
        uh.x.array[:] = p.solved(bcs)[1].x.array
        estimate = estimator.estimate()
        assert estimate.guaranteed == (estimate.lower is not None) == (value.value == 0)


def test_a_condition_that_another_replaces_is_reported():
    p = Poisson(SQUARE)
    bcs = [p.held(p.dofs(p.facets(on((1, 1)))), 1.0), p.held(p.dofs(p.facets()))]
    assert "replaces all" in guaranteed_estimate(*p.solved(bcs)).reasons[0]


def test_electrodes_one_facet_apart_need_their_facets():
    p = Poisson(SQUARE, f=0.0)
    cold, hot = (
        p.facets(lambda x, s=s: on((1, 0))(x) & (s * (x[0] - 0.375) > 0.1)) for s in (-1, 1)
    )
    arguments = p.solved([p.held(p.dofs(cold)), p.held(p.dofs(hot), 1.0)])
    assert "dirichlet_facets" in guaranteed_estimate(*arguments).reasons[0]
    assert guaranteed_estimate(*arguments, dirichlet_facets=np.r_[cold, hot]).guaranteed
    p = Poisson(meshes.simplices(4, 1), f=0.0)
    bcs = [p.held(p.dofs(p.facets(on((1, side)))), float(side)) for side in (0, 1)]
    estimate = guaranteed_estimate(*p.solved(bcs))
    assert estimate.guaranteed and estimate.total < 1e-12


@pytest.mark.filterwarnings("ignore:most of the error is algebraic")
@pytest.mark.parametrize(
    ("cell", "degree", "varying"),
    [("triangle", 1, False), ("triangle", 2, True), ("tetrahedron", 1, True)],
)
def test_no_way_of_writing_the_conditions_gives_a_false_guarantee(cell, degree, varying):
    for seed in SEEDS:
        problem, rng = (
            random_problem(cell, degree, seed, varying=varying),
            np.random.default_rng(seed),
        )
        values, error = interpolate(problem.exact, problem.space), problem.error()
        for way in (ORDINARY[seed % len(ORDINARY)], WAYS[-1 - seed % 4]):
            bcs = split_conditions(problem.space, problem.facets, values, rng, way)
            estimate = guaranteed_estimate(
                problem.equation, problem.uh, bcs, dirichlet_data=problem.exact, lower=True
            )
            if estimate.guaranteed:
                assert estimate.lower <= error * (1 + 1e-7), (seed, way)
                assert error <= estimate.total * (1 + 1e-7), (seed, way)
            else:
                assert "dirichlet_facets" in estimate.reasons[0], (seed, way)
                # These meshes have faces that are so small that no facet has a dof of its own.
                small = SHAPES[seed % len(SHAPES)] == "holes" or (cell, way) == TWO_CELLS_WIDE
                assert degree == 1 and (small or way not in ORDINARY), (seed, way)
