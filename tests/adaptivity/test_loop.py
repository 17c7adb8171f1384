import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from dolfinx_recovery import Estimate, adapt
from support import entities, meshes


def estimate_from(mesh, values, size=4):
    total = np.sqrt(mesh.comm.allreduce(values @ values))
    return Estimate(
        total=total, indicators=entities.cell_function(mesh, values), relative=total / size
    )


def by_area(mesh, *tags):
    """On a uniform mesh of the unit square, the total is cells^(-1/2) and all cells tie."""
    return (mesh, tags), estimate_from(mesh, entities.sizes(mesh, 2)[: entities.owned(mesh)])


@pytest.fixture
def mesh():
    return meshes.build(*meshes.simplices(2, 2))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cells", "ending"),
    [
        ({"tolerance": 0.1, "max_steps": 3}, [8, 32, 128], "met the tolerance"),
        ({"tolerance": 1}, [8], "met the tolerance"),
        ({"relative_tolerance": 0.05, "tolerance": 0.1}, [8, 32], "met the tolerance"),
        ({"relative_tolerance": 0.01, "tolerance": 0.2}, [8, 32], "met the tolerance"),
        ({"max_steps": 2}, [8, 32], "max_steps"),
        ({"max_cells": 32}, [8, 32], "max_cells"),
    ],
)
def test_loop_stops_at_the_tolerance_or_a_limit_and_says_which(mesh, options, cells, ending):
    tags = [entities.tag(mesh, 2, lambda x: x[0] < 0.5)]
    result = adapt(by_area, mesh, tags=tags, **options)
    assert [step.cells for step in result.history] == cells
    assert [step.total for step in result.history] == pytest.approx(np.power(cells, -0.5))
    assert result.converged is ("tolerance" in options)
    assert ending in repr(result)
    assert result.solution == (result.mesh, result.tags)
    assert entities.measures(result.mesh, result.tags[0]) == pytest.approx({1: 0.5})
    assert mesh.comm.allgather(result.history) == [result.history] * mesh.comm.size


def test_a_relative_tolerance_without_a_size_is_not_met_and_warns(mesh):
    def solve(mesh):
        return None, Estimate(total=1.0, indicators=entities.cell_function(mesh, 1))

    with pytest.warns(UserWarning, match="relative_tolerance has no effect"):
        assert "no relative size" in repr(adapt(solve, mesh, relative_tolerance=2, max_steps=5))


def test_a_notebook_gets_tables_of_the_steps_and_of_the_estimate(mesh):
    def solve(mesh):
        indicators = entities.cell_function(mesh, np.arange(entities.owned(mesh)) == 0)
        return None, Estimate(
            total=0.5, indicators=indicators, parts={"flux": 0.25}, reasons=("a < b",)
        )

    page = ElementTree.fromstring(f"<div>{adapt(solve, mesh, max_steps=12)._repr_html_()}</div>")
    steps, parts = ([[cell.text for cell in row] for row in table] for table in page.iter("table"))
    assert [row[0] for row in steps] == ["step", *"123", "...", *map(str, range(7, 13))]
    assert steps[1][1:3] == ["8", "5.000e-01"]
    assert parts[1:] == [["total", "5.0000e-01"], ["flux", "2.5000e-01"]]
    assert ["max_steps" in title.text for title in page.iter("b")] == [True, False]
    assert page.find("ul/li").text == "a < b"


def test_loop_stops_where_double_precision_ends(mesh):
    def at_the_corner(mesh):
        return None, estimate_from(mesh, 1.0 * (entities.corners(mesh, 2).sum(2) == 2).any(1))

    result = adapt(at_the_corner, mesh, max_steps=100)
    assert "double precision" in repr(result)
    assert not result.converged
    assert 0 < entities.sizes(result.mesh, 1).min() < 1e-12


@pytest.mark.parallel
def test_progress_is_shown_on_the_first_rank_when_someone_watches(mesh, capsys, monkeypatch):
    def lines(**options):
        adapt(by_area, mesh, max_steps=2, **options)
        return capsys.readouterr().out.splitlines()

    assert lines() == []
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert lines(progress=False) == []
    shown = lines()
    if mesh.comm.rank == 0:
        assert "32 cells  error ~ 1.768e-01" in shown[1]
        assert shown[2:] == ["stopped at max_steps"]
    else:
        assert shown == []


@pytest.mark.parallel
def test_a_wrong_result_on_one_rank_raises_on_all(mesh):
    good = by_area(mesh)[1]
    foreign = by_area(meshes.build(*meshes.simplices(2, 2)))[1]
    cases = [
        (TypeError, "got an Estimate", good),
        (TypeError, r"got \(an Estimate, None\)", (good, None)),
        (ValueError, "another mesh", (None, foreign)),
        (ValueError, "NaN", (None, Estimate(total=np.nan, indicators=good.indicators))),
    ]
    for kind, message, result in cases:
        with pytest.raises(kind, match=message):
            adapt(lambda _, r=result: r if mesh.comm.rank == 0 else (None, good), mesh)


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": -1},
        {"relative_tolerance": np.nan},
        {"fraction": 2},
        {"strategy": "all"},
        {"max_steps": 0},
        {"max_cells": 0},
    ],
)
def test_bad_options_are_refused_before_the_first_solve(mesh, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        adapt(pytest.fail, mesh, **options)


def test_a_mesh_that_cannot_be_refined_is_refused_before_the_first_solve():
    with pytest.raises(NotImplementedError, match="quadrilateral"):
        adapt(pytest.fail, meshes.build(*meshes.boxes(2, 2)))
