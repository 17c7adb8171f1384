import re

import pytest

from support import demos


def test_l_shape_has_the_optimal_rate_and_a_sharp_bound(tmp_path):
    [(dofs, errors, bounds, _)] = demos.tables(demos.run("l_shape", tmp_path))
    assert demos.slope(dofs, errors, 5) <= -0.95
    assert (errors <= bounds).all()
    assert (bounds / errors)[dofs >= 5000].max() < 1.06


def test_notch_has_the_optimal_rate_and_an_exact_estimate(tmp_path):
    [(cells, errors, estimates, _)] = demos.tables(demos.run("notch", tmp_path))
    assert demos.slope(cells, errors, 5) <= -0.95
    assert estimates[-1] / errors[-1] == pytest.approx(1, abs=0.1)


def test_both_plates_have_the_optimal_rate_with_both_estimators(tmp_path):
    tables = demos.tables(demos.run("plate_corners", tmp_path))
    assert [demos.slope(*table, 3) for table in tables] == pytest.approx([-0.5] * 4, abs=0.04)


def test_kelloggs_bound_holds_at_every_step_and_the_rate_is_optimal(tmp_path):
    [(cells, errors, bounds, _)] = demos.tables(demos.run("kellogg", tmp_path))
    assert (errors <= bounds).all()
    assert demos.slope(cells, errors, 5) <= -0.475


def test_ficheras_corner_approaches_the_optimal_rate(tmp_path):
    [(cells, bounds)] = demos.tables(demos.run("fichera", tmp_path))
    assert demos.slope(cells, bounds, 3) <= -0.95 / 3


def test_gmsh_groups_are_read_and_carried_on_two_ranks(tmp_path):
    printed = demos.run("thermal_bridge", tmp_path, ranks=2)
    least, most = map(float, re.search(r"between (\S+) and (\S+)", printed).groups())
    # The loss, as a run to a far smaller tolerance encloses it.
    assert most - 0.05 < least < 30.067 < most
