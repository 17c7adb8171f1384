"""A problem whose flux and energy are known, and what tests ask of intervals."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_recovery import goal_estimate
from dolfinx_recovery._base.solvers.assembled import solve_forms
from support import meshes, posing
from support.problems import Manufactured, all_three, tag_boundary


def holds(estimate, value):
    return estimate.guaranteed and estimate.interval[0] <= value <= estimate.interval[1]


def order_of(estimates):
    """That of the widths on two meshes, of which the second has half the size."""
    return np.log2(estimates[0].total / estimates[1].total)


def manufactured(n, exact=lambda x: ufl.exp(x[0] + 2 * x[1]), kinds=all_three):
    mesh = meshes.build(*meshes.simplices(n, n))
    return Manufactured(mesh, 2, exact, a=3, c=1, kinds=kinds)


class Plates:
    """k = 1 + x between the sides 1, at 0, and 2, at 1. The flux and the energy are 1 / ln 2."""

    def __init__(self, n, degree, **distribution):
        mesh = meshes.build(*meshes.simplices(n, n), **distribution)
        V = fem.functionspace(mesh, ("Lagrange", degree))
        self.x, self.n = x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        self.ds = ufl.ds(subdomain_data=tag_boundary(mesh, lambda x: (x[0] == 0) + 2 * (x[0] == 1)))
        self.source, k = fem.Constant(mesh, posing.scalar(0)), 1 + x[0]
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.equation = a == ufl.inner(self.source, v) * ufl.dx
        self.bcs = [posing.held(V, end, lambda x, end=end: x[0] == end) for end in (0, 1)]
        self.uh = uh = meshes.real(solve_forms(a, self.equation.rhs, self.bcs, None, "u"))
        self.flux, self.density = ufl.dot(k * ufl.grad(uh), n), k * ufl.grad(uh) ** 2
        self.energy = self.density * ufl.dx

    def estimate(self, goal, **options):
        return goal_estimate(self.equation, self.uh, self.bcs, goal=goal, **options)
