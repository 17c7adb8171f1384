"""Seeded problems whose data no quadrature rule on whole cells resolves."""

import numpy as np
import ufl

from dolfinx_recovery import goal_estimate, guaranteed_estimate
from support import meshes, trials
from support.problems import DIRICHLET, NEUMANN, ROBIN
from support.random_problems import spoil
from support.rough import KINDS, Numbers, Rough
from support.split_conditions import split_conditions

ELEMENTS = [
    *[("triangle", 1), ("triangle", 2)] * 6,
    ("triangle", 3),
    ("quadrilateral", 1),
    ("quadrilateral", 2),
    ("tetrahedron", 1),
]


def random_rough(cell, degree, kind, rng, homogeneous=False):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    n = int(rng.integers(3, 9)) if dim == 2 else 2
    points, cells = meshes.grid(cell, n)
    if cells.shape[1] == dim + 1:
        points, cells = meshes.distorted(points, cells, rng.choice([0, 0.2 / n]), rng)
    width, normal = 10 ** rng.uniform(-3, -0.8), rng.normal(size=dim)
    centre = rng.uniform(0.2, 0.8, dim)
    if rng.random() < 0.3:  # on a vertex, with planes that follow the axes
        inner = points[np.all((points > 0.1) & (points < 0.9), axis=1)]
        centre, normal = inner[rng.integers(len(inner))], np.eye(dim)[rng.integers(dim)]
    strength = 10 ** rng.uniform(-3, 3) if kind == "layer" else rng.uniform(0.8, 1.7)
    wave, reaction = rng.choice([0, 0.1, 1]), rng.choice([0, 0, 10, 1e3])
    numbers = Numbers(centre, normal / np.linalg.norm(normal), width, strength, wave, reaction)
    kinds = rng.choice([DIRICHLET, NEUMANN, ROBIN], 2 * dim)
    kinds[0] = DIRICHLET
    if homogeneous:
        kinds[2:][kinds[2:] == DIRICHLET] = NEUMANN

    def kind_of(x):
        near = np.stack([x[:dim] < 1e-7, x[:dim] > 1 - 1e-7], axis=1)
        return kinds[near.reshape(2 * dim, x.shape[1]).argmax(axis=0)]

    mesh = meshes.build(*meshes.renumbered(points, cells, rng))
    return Rough(mesh, degree, kind, numbers, kinds=kind_of, homogeneous=homogeneous)


def bound_trial(cell, degree, kind, rng):
    problem = random_rough(cell, degree, kind, rng)
    if rng.random() < 0.3:
        spoil(problem, rng)
    options = {"dirichlet_data": problem.exact, "lower": rng.random() < 0.5}
    bcs = split_conditions(problem.space, problem.facets, problem.values, rng)
    estimate = guaranteed_estimate(problem.equation, problem.uh, bcs, **options)
    return trials.of_bound(estimate, problem.error())


def goal_trial(cell, degree, kind, rng):
    problem = random_rough(cell, degree, kind, rng, homogeneous=True)
    estimate = goal_estimate(*problem.arguments, goal=problem.beyond * problem.uh * ufl.dx)
    return trials.of_goal(estimate, problem.integral_beyond())


def trial(seed):
    rng = np.random.default_rng(seed)
    (cell, degree), kind = ELEMENTS[rng.integers(len(ELEMENTS))], KINDS[seed % len(KINDS)]
    goal = kind != "layer" and cell == "triangle" and rng.random() < 0.2
    return (goal_trial if goal else bound_trial)(cell, degree, kind, rng)
