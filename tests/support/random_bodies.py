"""Seeded elastic bodies with known solutions, on awkward meshes and with awkward materials.

All numbers are Constants, so that a new seed compiles nothing.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, sin

from dolfinx_recovery import goal_estimate, guaranteed_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes, trials
from support.elasticity import CLAMPED, LOADED, ROLLER, SPRUNG, Elastic, hooke, lame, strain
from support.problems import interpolate
from support.random_problems import LOOSE, SHAPES, random_grid

METHODS = [
    *(("triangle", degree, "layers") for degree in (1, 2, 3)),
    ("triangle", 1, "uniform"),
    ("triangle", 1, "graded"),
    ("triangle", 2, "wound"),
    ("tetrahedron", 1, "layers"),
    *(("tetrahedron", degree, "uniform") for degree in (1, 2, 3)),
]
GOAL_METHODS = [
    ("triangle", 1, "layers"),
    ("triangle", 2, "uniform"),
    ("tetrahedron", 1, "uniform"),
]


def random_body(cell, degree, material, seed, *, in_space=False, homogeneous=False):
    """A random solution and random supports.

    The `material` has fibres. It is "uniform", has two "layers", is "graded" by a formula, or has
    "wound" fibres. With `in_space`, the solution is a finite element function. With `homogeneous`,
    it is zero where it is held.
    """
    rng = np.random.default_rng(seed)
    points, cells, origin, sides = random_grid(cell, SHAPES[seed % len(SHAPES)], rng)
    if sides.min() < 1e-2 * sides.max():  # a solver for elasticity needs its fourth power
        points, sides = origin + (points - origin) * (sides / sides.max()) ** -0.5, sides**0.5
    mesh, dim = meshes.build(points, cells), len(origin)

    def constant(value):
        return fem.Constant(mesh, np.asarray(value, dtype=float))

    unit = ufl.elem_div(ufl.SpatialCoordinate(mesh) - constant(origin), constant(sides))
    isotropic = hooke(*lame(mesh, rng.choice([-0.5, 0.0, 0.3, 0.3, 0.499])))
    fibre = constant(rng.normal(size=dim) * rng.choice([0, 0, 1.5]))
    contrast, k = constant(10 ** rng.choice([-4.0, -1, 0, 0, 2, 5])), 1
    if material == "layers":
        halves = ufl.conditional(unit[0] < 0.5, 1, contrast)
        k = interpolate(halves, fem.functionspace(mesh, ("DG", 0)))
    elif material == "graded":
        k = ufl.exp(dot(constant(rng.normal(0, 2, dim)), unit))
    elif material == "wound":
        fibre = ufl.as_vector([sin(unit[0]), ufl.cos(unit[0])]) * constant(rng.uniform(0, 1.5))

    def smooth_law(e):
        return isotropic(e) + dot(fibre, e * fibre) * ufl.outer(fibre, fibre)

    phases = constant(rng.uniform(0.5, 3, (dim, dim))) * unit + constant(rng.normal(size=dim))
    shape = ufl.as_vector([phase**degree if in_space else sin(phase) for phase in phases])
    kinds = rng.choice([CLAMPED, LOADED, LOADED, SPRUNG, *range(ROLLER, ROLLER + dim)], 2 * dim + 1)
    if rng.random() < 0.3:
        kinds[:] = rng.choice([CLAMPED, LOADED])
    if homogeneous:
        shape *= unit[0] * (1 - unit[0])
        kinds[2:][~np.isin(kinds[2:], (LOADED, SPRUNG))] = LOADED
    shape *= constant(sides.max())

    def kind_of(midpoints):
        x = (midpoints[:dim].T - origin) / sides
        near = np.stack([x < 1e-7, x > 1 - 1e-7], axis=2).reshape(len(x), 2 * dim)
        return kinds[np.column_stack([near, np.ones(len(x))]).argmax(axis=1)]

    normal, (along, across) = ufl.FacetNormal(mesh), rng.choice([0, 0.1, 1, 1e3], 2) / sides.max()
    springs = constant(along) * ufl.outer(normal, normal) + constant(across) * ufl.Identity(dim)
    softer = constant(min(contrast.value, 1)) * smooth_law(strain(shape))
    body = Elastic(
        mesh,
        degree,
        lambda x: shape,
        law=lambda e: k * smooth_law(e),
        kinds=kind_of,
        springs=springs,
        balanced=softer if material == "layers" else None,
        rule=2 * degree + 4,
    )
    body.unit, body.length = unit, sides.max()
    return body


def spoil(body, rng):
    """Perturb the discrete solution by a wave, or solve for it loosely."""
    if rng.random() < 0.5:
        dim = len(body.unit)
        phases = fem.Constant(body.mesh, rng.normal(0, 3, (dim, dim))) * body.unit
        change = interpolate(ufl.as_vector([sin(phase) for phase in phases]), body.space).x.array
        body.uh.x.array[:] += 10 ** rng.uniform(-7, 0) * body.length * change
        for bc in body.bcs:
            bc.set(body.uh.x.array)
    else:
        body.uh.x.array[:] = solve_forms(body.lhs, body.rhs, body.bcs, LOOSE, "u").x.array


def trial(seed, method=None, with_goal=None):
    rng = np.random.default_rng([1, seed])
    with_goal = rng.random() < 0.15 if with_goal is None else with_goal
    methods = [method] if method else GOAL_METHODS if with_goal else METHODS
    often = np.array([1 if cell == "tetrahedron" else 5 for cell, *_ in methods])
    method = methods[rng.choice(len(methods), p=often / often.sum())]
    body = random_body(*method, seed, homogeneous=with_goal)
    if rng.random() < 0.4:
        spoil(body, rng)
    if with_goal:  # a stress, since a rigid motion may be free
        weights = fem.Constant(body.mesh, rng.normal(size=(len(body.unit),) * 2))
        density = ufl.inner(body.unit[1] * body.law(strain(body.uh)), weights)
        exact = meshes.integrate(ufl.replace(density, {body.uh: body.exact}), 14)
        return trials.of_goal(goal_estimate(*body.arguments, goal=density * ufl.dx), exact)
    options = body.options | {"iterations": rng.choice([0, 1, None, None, None])}
    estimate = guaranteed_estimate(*body.arguments, **options, lower=bool(rng.random() < 0.5))
    return trials.of_bound(estimate, body.error())
