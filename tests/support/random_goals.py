"""Fluxes, reactions and energies of the random problems, whose boundary values are not zero."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad, inner

from dolfinx_recovery import goal_estimate
from dolfinx_recovery._base.solvers.assembled import LinearSolverError
from support import elasticity, meshes, random_bodies, random_problems, trials
from support.problems import ROBIN, tag_boundary

# The cell, the degree, and whether the coefficients vary, or "elastic".
METHODS = [
    ("triangle", 1, False),
    ("triangle", 2, True),
    ("triangle", 2, "elastic"),
    ("tetrahedron", 1, False),
    ("quadrilateral", 2, False),
    ("tetrahedron", 1, "elastic"),
]
KINDS = ("flux", "energy", "energy of a part", "flux through a side")


def posed(cell, degree, varying, seed):
    """A problem, with its flux and the integrand of its boundary energy as functions of u."""
    if varying == "elastic":
        problem = random_bodies.random_body(cell, degree, "uniform", seed)
        problem.spoil = random_bodies.spoil
        return (
            problem,
            lambda u: problem.law(elasticity.strain(u)),
            lambda u: inner(problem.springs * u, u) * problem.ds(elasticity.SPRUNG),
        )
    problem = random_problems.random_problem(cell, degree, seed, varying=varying)
    problem.spoil = random_problems.spoil
    return (
        problem,
        lambda u: problem.a * grad(u),
        lambda u: problem.c * u**2 * ufl.dx + problem.alpha * u**2 * problem.ds(ROBIN),
    )


def goal_of(kind, problem, flux, rest, rng):
    """A function from a solution to the goal's form."""
    mesh, shape = problem.mesh, problem.uh.ufl_shape
    n, (first, second) = ufl.FacetNormal(mesh), fem.Constant(mesh, rng.normal(size=2))
    level, slope = (fem.Constant(mesh, rng.normal(size=shape)) for _ in range(2))
    if kind == "flux":
        weight = level + slope * problem.unit[1]
        return lambda u: inner(dot(flux(u), n), weight) * ufl.ds
    if kind == "flux through a side":
        end = mesh.geometry.x[:, 0].max()
        side = ufl.ds(1, subdomain_data=tag_boundary(mesh, lambda x: x[0] == end))
        return lambda u: inner(dot(flux(u), n), level) * side
    if kind == "energy":
        return lambda u: first * (inner(flux(u), grad(u)) * ufl.dx + rest(u))
    weight = ufl.conditional(problem.unit[0] < 0.5, first, second)
    return lambda u: (weight * inner(flux(u), grad(u)) + inner(level, u)) * ufl.dx


def value_of(form):
    rule = {"quadrature_degree": 16}
    parts = [ufl.Form([each.reconstruct(metadata=rule)]) for each in form.integrals()]
    return sum(fem.assemble_scalar(meshes.real_form(part)) for part in parts)


def estimate_for(method, kind, seed):
    """The estimate and the exact value."""
    rng, (problem, *laws) = np.random.default_rng([2, seed]), posed(*method, seed)
    goal = goal_of(kind, problem, *laws, rng)
    if rng.random() < 0.3:
        problem.spoil(problem, rng)
    options = problem.options | {"petsc_options": random_problems.LOOSE if seed % 5 == 4 else None}
    estimate = goal_estimate(*problem.arguments, goal=goal(problem.uh), **options)
    return estimate, value_of(goal(problem.exact))


def trial(seed):
    rng = np.random.default_rng([3, seed])
    often = np.array([1 if method[0].endswith("hedron") else 4 for method in METHODS])
    method, kind = METHODS[rng.choice(len(METHODS), p=often / often.sum())], rng.choice(KINDS)
    try:
        found = trials.of_goal(*estimate_for(method, kind, seed))
    except ValueError as error:  # a body that nothing holds has no mean displacement
        if "rigid motion" not in str(error):
            raise
        return []
    except LinearSolverError:  # Jacobi's CG may diverge on the dual, which is said
        if seed % 5 != 4:
            raise
        return []
    return [each._replace(claim=f"{kind} in interval") for each in found]
