"""Seeded problems with known solutions, on awkward meshes and with awkward coefficients.

All numbers are Constants, so that a new seed compiles nothing.
"""

import os

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes, trials
from support.problems import DIRICHLET, NEUMANN, ROBIN, Manufactured, interpolate
from support.split_conditions import split_conditions

SHAPES = ("plain", "distorted", "graded", "stretched", "shifted", "scaled", "holes", "two pieces")
ROUNDS = int(os.environ.get("PROPERTY_ROUNDS", "1"))
SEEDS = range(ROUNDS * len(SHAPES))
# The cell, the degree, whether the coefficients vary, and the flux's space.
METHODS = [
    ("triangle", 1, False, "RT"),
    ("triangle", 1, True, "BDM"),
    ("triangle", 2, True, "RT"),
    ("triangle", 4, False, "RT"),
    ("tetrahedron", 1, True, "RT"),
    ("tetrahedron", 2, False, "BDM"),
    ("quadrilateral", 2, False, "RT"),
    ("hexahedron", 1, False, "RT"),
]
GOAL_METHODS = [("triangle", 1, False), ("triangle", 2, True), ("tetrahedron", 1, False)]
LOOSE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2}


def random_grid(cell, shape, rng):
    """Points, cells, and the origin and sides of their box. No cell crosses the box's middle."""
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    n = 6 if dim == 2 else 4 if shape in ("holes", "two pieces") else 2
    points, cells = meshes.grid(cell, n)
    if shape == "distorted":
        moved = meshes.distorted(points, cells, 0.2 / n, rng)[0]
        if cell == "hexahedron":  # a projective map keeps faces flat
            moved = points * [1, 0, 0] + points * [0, 1, 1] * (1 - 0.4 * points[:, :1])
        points = np.where(np.isclose(points, 0.5) & (np.arange(dim) == 0), points, moved)
    elif shape == "graded":
        points = 0.5 + 4 * (points - 0.5) ** 3
        points[:, 1] = points[:, 1] ** 3
    elif shape == "holes":
        points, cells = meshes.keep(points, cells, lambda x: np.any(x * n // 1 != 1, axis=0))
    elif shape == "two pieces":
        points, cells = meshes.keep(points, cells, lambda x: x[1] * n // 1 != 1)
    origin = np.full(dim, 1e6 if shape == "shifted" else 0.0)
    sides = np.full(dim, 1e-6 if shape == "scaled" else 1.0)
    if shape == "stretched":
        sides[rng.integers(dim)] = 1e-3
    return *meshes.renumbered(origin + sides * points, cells, rng), origin, sides


def random_problem(cell, degree, seed, *, varying=False, in_space=False, homogeneous=False):
    """Two materials, a random solution, and random boundary conditions.

    With `in_space`, the solution is a finite element function. With `homogeneous`, it is zero on
    the Dirichlet facets.
    """
    rng = np.random.default_rng(seed)
    points, cells, origin, sides = random_grid(cell, SHAPES[seed % len(SHAPES)], rng)
    mesh, dim = meshes.build(points, cells), len(origin)

    def constant(value):
        return fem.Constant(mesh, np.asarray(value, dtype=float))

    x, corner = ufl.SpatialCoordinate(mesh), constant(origin)
    unit = ufl.elem_div(x - corner, constant(sides))
    contrast = constant(10 ** rng.choice([-8.0, -2, 0, 0, 3, 8]))
    k = interpolate(ufl.conditional(unit[0] < 0.5, 1, contrast), fem.functionspace(mesh, ("DG", 0)))
    # The flux across the middle is continuous if the slope there is in proportion to 1 / k.
    along = (unit[0] - 0.5) / k * constant(min(contrast.value, 1))
    waves, weights = constant(rng.uniform(0.5, 3, (2, dim))), constant(rng.normal(size=3))
    if in_space:
        shape = weights[0] * along + (weights[1] * unit[1] + weights[2]) ** degree
    else:
        across = weights[0] * ufl.sin(waves[1, 1] * unit[1])
        shape = along * ufl.cos(ufl.dot(waves[0, :], unit)) + across

    a = k * ufl.diag(constant(10 ** rng.choice([0, 0, 1.5], dim)))
    c = constant(rng.choice([0, 0, 1, 1e3, 1e7]) / sides.max() ** 2) * k
    if varying:
        a, c = a * (constant(rng.choice([0.02, 1])) + unit[1] ** 2), c * unit[1]
    alpha = constant(rng.choice([1e-2, 1, 1e6]) / sides.max()) * k
    kinds = rng.choice([DIRICHLET, NEUMANN, ROBIN], 2 * dim + 1)
    kinds[:2] = rng.choice([DIRICHLET, ROBIN], 2)  # so that both materials and pieces are held
    if rng.random() < 0.25:
        kinds[:] = DIRICHLET
    if homogeneous:
        shape *= unit[0] * (1 - unit[0])
        kinds[2:][kinds[2:] == DIRICHLET] = NEUMANN

    def kind_of(midpoints):
        x = (midpoints[:dim].T - origin) / sides
        near = np.stack([x < 1e-7, x > 1 - 1e-7], axis=2).reshape(len(x), 2 * dim)
        return kinds[np.column_stack([near, np.ones(len(x))]).argmax(axis=1)]

    problem = Manufactured(mesh, degree, lambda x: shape, a=a, c=c, alpha=alpha, kinds=kind_of)
    problem.options = {"dirichlet_data": shape, "dirichlet_facets": problem.facets}
    problem.unit = unit
    # Far from the origin, the rounding of a quadrature point would be a part of the true error.
    near = interpolate(x - corner, fem.functionspace(mesh, ("Lagrange", 1, (dim,))))
    problem.exact = ufl.replace(shape, {x: near, corner: constant(0 * origin)})
    return problem


def spoil(problem, rng):
    """Perturb the discrete solution, or solve for it loosely."""
    if rng.random() < 0.5:
        problem.perturb(10 ** rng.uniform(-6, 0), rng)
    else:
        loose = solve_forms(problem.lhs, problem.rhs, problem.bcs, LOOSE, "u")
        problem.uh.x.array[:] = loose.x.array


def random_goal(problem, rng):
    """A goal over cells and facets, and its exact value."""
    weights = fem.Constant(problem.mesh, rng.normal(size=2) * (rng.random(2) < 0.8) + 1e-3)
    inside, outside = weights[0] * problem.unit[1], weights[1]
    exact = meshes.integrate(inside * problem.exact, 16)
    exact += meshes.integrate(outside * problem.exact, 16, ufl.ds)
    return inside * problem.uh * ufl.dx + outside * problem.uh * ufl.ds, exact


def trial(seed):
    rng = np.random.default_rng([1, seed])
    with_goal = rng.random() < 0.15
    methods = GOAL_METHODS if with_goal else METHODS
    often = np.array([1 if method[0].endswith("hedron") else 5 for method in methods])
    cell, degree, varying, *space = methods[rng.choice(len(methods), p=often / often.sum())]
    problem = random_problem(cell, degree, seed, varying=varying, homogeneous=with_goal)
    if rng.random() < 0.4:
        spoil(problem, rng)
    bcs = split_conditions(problem.space, problem.facets, problem.values, rng)
    arguments = (problem.equation, problem.uh, bcs)
    if with_goal:
        goal, exact = random_goal(problem, rng)
        return trials.of_goal(goal_estimate(*arguments, goal=goal), exact)
    options = {"space": space[0], "lower": rng.random() < 0.5}
    estimate = guaranteed_estimate(
        *arguments, dirichlet_data=problem.options["dirichlet_data"], **options
    )
    return trials.of_bound(estimate, problem.error())
