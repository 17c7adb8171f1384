"""The derived constants lie above the best ones, which a space of high degree shows."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from basix import CellType
from dolfinx import fem
from ufl import ds, dx, inner

from dolfinx_recovery._base.forms.weak_form import WeakForm
from dolfinx_recovery._base.native.jit import compile_form
from dolfinx_recovery.bounds.elasticity import korn
from dolfinx_recovery.bounds.elasticity.cell_terms import CellTerms
from dolfinx_recovery.bounds.elasticity.wrenches import Wrenches
from dolfinx_recovery.equilibration.stress.elastic_law import Materials
from support import meshes
from support.elasticity import CLAMPED, LOADED, ROLLER, SPRUNG, Elastic, strain, waves


def dense(form):
    return fem.assemble_matrix(compile_form(form)).to_dense().real


def measured(body):
    form = WeakForm(*meshes.real(body.arguments), vectors=True)
    material = Materials(form).measure()
    constants = CellTerms(form, material.cells).constants
    return form, constants, Wrenches(form, material, constants)


def largest_ratios(body, free, energy):
    """Of the norms inside and outside to the energy, off the motions that have none."""
    u, v = ufl.TrialFunction(body.space), ufl.TestFunction(body.space)
    mass, rim, energy = (
        dense(form)[free][:, free] for form in (inner(u, v) * dx, inner(u, v) * ds, energy)
    )
    values, vectors = scipy.linalg.eigh(energy, mass)
    kept = vectors[:, values > 1e-11 * values[-1]] / np.sqrt(values[values > 1e-11 * values[-1]])
    return [math.sqrt(np.linalg.eigvalsh(kept.T @ matrix @ kept)[-1]) for matrix in (mass, rim)]


@pytest.mark.parametrize(("cell", "square"), [("triangle", 42 / 25), ("tetrahedron", 100 / 21)])
def test_constant_of_the_regular_simplex_is_that_of_its_hexagon_or_cuboctahedron(cell, square):
    dim = 2 + (cell == "tetrahedron")
    largest = np.linalg.eigvalsh(korn.stretches(CellType[cell]))[-1]
    edge_squared = 2 * (dim + 1) * (dim + 2)
    assert korn.korn_constant(dim) ** 2 * largest / edge_squared == pytest.approx(square)


@pytest.mark.parametrize(("dim", "degree"), [(2, 3), (3, 2)])
def test_cell_constants_hold_on_cells_of_any_shape(dim, degree):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        corners = rng.normal(size=(dim + 1, dim)) * 10 ** rng.uniform(-0.7, 0.7, dim)
        mesh = meshes.build(corners, np.arange(dim + 1)[None], MPI.COMM_SELF)
        body = Elastic(mesh, degree, waves, kinds=lambda x: LOADED, solve=False)
        _, constants, _ = measured(body)
        u, v = ufl.TrialFunction(body.space), ufl.TestFunction(body.space)
        inside, outside = largest_ratios(
            body, slice(None), inner(body.law(strain(u)), strain(v)) * dx
        )
        volume = abs(np.linalg.det(corners[1:] - corners[0]))
        assert inside <= constants.inside[0] * math.sqrt(volume)
        widest = np.linalg.norm(corners[:, None] - corners, axis=2).max() ** (dim - 1)
        assert outside <= constants.outside[0] * math.sqrt(widest)


@pytest.mark.parametrize("kind", [CLAMPED, LOADED, SPRUNG, ROLLER, ROLLER + 1, "all"])
@pytest.mark.parametrize("shape", ["square", "beam", "L", "two pieces"])
def test_constants_of_a_whole_body_hold_for_any_supports(shape, kind):
    points, cells = meshes.l_shape(1) if shape == "L" else meshes.simplices(3, 3)
    if shape == "two pieces":
        points, cells = meshes.keep(points, cells, lambda x: x[1] * 3 // 1 != 1)
    mesh = meshes.build(points * [8 if shape == "beam" else 1, 1], cells, MPI.COMM_SELF)

    def kinds(x):
        return CLAMPED if kind == "all" else np.where(x[0] == x[0].min(), kind, LOADED)

    body = Elastic(mesh, 3, waves, kinds=kinds, solve=False)
    form, _, wrenches = measured(body)
    best = largest_ratios(body, ~form.supports.constrained, body.lhs)
    assert np.all(np.array(best) <= np.array(wrenches.compliance) + 1e-7)
    assert wrenches.compliance[0] < (2e4 if shape in ("square", "beam") else 1e7) * best[0]
