"""Seeded heat equations, with any scheme, uneven steps, and pulses shorter than a step."""

import functools

import numpy as np
import ufl
from dolfinx import fem

from support import meshes, trials
from support.heat import SCHEMES, Heat
from support.problems import DIRICHLET, NEUMANN, ROBIN

SIDES = {
    "held": (DIRICHLET, DIRICHLET, ROBIN, NEUMANN),
    "cooled": (ROBIN, NEUMANN, NEUMANN, ROBIN),
    "insulated": (NEUMANN,) * 4,
    "swept": (DIRICHLET, NEUMANN, ROBIN, NEUMANN),
    "stirred": (NEUMANN,) * 4,
}
ELEMENTS = [("triangle", 1), ("triangle", 2), ("quadrilateral", 1), ("tetrahedron", 1)]


@functools.cache
def heat_for(cell, degree, sides):
    """The problem, and the Constant that has all its numbers."""
    rng = np.random.default_rng(0)
    n = 2 if cell == "tetrahedron" else 5
    points, cells = meshes.grid(cell, n)
    if cell != "quadrilateral":
        points, cells = meshes.distorted(points, cells, 0.2 / n, rng)
    mesh = meshes.build(*meshes.renumbered(points, cells, rng))
    p, kinds = fem.Constant(mesh, np.ones(13)), np.array(SIDES[sides])

    def exact(x, t):
        wave = ufl.sin(p[0] * x[0] + p[1] * x[1] + p[2] * t) * ufl.exp(-p[3] * t)
        pulse = p[4] * ufl.tanh((t - p[5]) / p[6])
        return x[0] * (1 - x[0]) * (wave + pulse) + p[7] * t**2 * (1 + x[1])

    def kind_of(x):
        return kinds[np.select([x[0] < 1e-9, x[0] > 1 - 1e-9, x[1] < 1e-9], [0, 1, 2], 3)]

    x = ufl.SpatialCoordinate(mesh)
    stream = {"swept": x[1] + x[1] ** 2, "stirred": 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])}.get(
        sides
    )
    b = (
        None
        if stream is None
        else p[12] * ufl.as_vector([stream.dx(1), -stream.dx(0), 0][: len(x)])
    )
    data = {"m": p[8] * (1 + x[1]), "a": p[9], "b": b, "c": p[10], "alpha": p[11]}
    return Heat(mesh, degree, exact, **data, kinds=kind_of), p


def random_trial(cell, degree, sides, rng):
    heat, numbers = heat_for(cell, degree, sides)
    lengths = 10 ** rng.uniform(-3, -0.5) * rng.uniform(0.3, 1, rng.integers(1, 5))
    end = lengths.sum()
    pulse = rng.choice([0, 1]), rng.uniform(0, end), end * 10 ** rng.uniform(-1.7, 0)
    m, a, alpha = 10 ** rng.uniform(-2, 2, 3)
    waves = *rng.uniform(-4, 4, 2), *(rng.uniform(0, 2, 2) / end)
    c, speed = rng.choice([0, 0, 1, 1e3]), a * 10 ** rng.uniform(-1, 2)
    numbers.value = [*waves, *pulse, rng.normal(), m, a, c, alpha, speed]
    estimate = heat.run(lengths, rng.choice(list(SCHEMES)))
    return trials.of_bound(estimate, heat.error(parts=1 + 11 * pulse[0]))


def trial(seed):
    rng = np.random.default_rng(seed)
    element = ELEMENTS[rng.choice(len(ELEMENTS), p=[0.4, 0.4, 0.1, 0.1])]
    return random_trial(*element, rng.choice(list(SIDES)), rng)
