import re

import numpy as np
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
    assert (errors <= bounds).all() and bounds[-1] <= 1.15 * errors[-1]
    assert demos.slope(cells, errors, 5) <= -0.475


def test_ficheras_corner_approaches_the_optimal_rate(tmp_path):
    [(cells, bounds)] = demos.tables(demos.run("fichera", tmp_path))
    assert demos.slope(cells, bounds, 3) <= -0.95 / 3


def test_gmsh_groups_are_read_and_carried_on_two_ranks(tmp_path):
    printed = demos.run("thermal_bridge", tmp_path, ranks=2)
    [(least, most)] = demos.intervals(printed)
    # The loss, as a run to a far smaller tolerance encloses it.
    assert most - 0.05 < least < 30.067 < most


def test_floor_slab_sags_about_as_much_as_a_strip_of_it(tmp_path):
    """A beam that is cast in at one end and rests on the other sags by q L^4 / (185 D)."""
    sag = float(re.search(r"deflection: (\S+) mm", demos.run("floor_slab", tmp_path))[1])
    strip = 1e3 * 8e3 * 9**4 / (185 * 30e9 * 0.22**3 / (12 * (1 - 0.2**2)))
    assert 0.7 * strip < sag < 1.1 * strip


def test_heat_bound_is_the_same_on_two_ranks_and_meets_its_tolerance(tmp_path):
    one, two = (demos.run("heat", tmp_path, ranks=ranks) for ranks in (1, 2))
    bounds = [re.findall(r"error <= (\S+)", printed) for printed in (one, two)]
    assert bounds[0] == bounds[1]
    assert float(bounds[0][-1]) <= 2 < float(bounds[0][0])
    assert "output/heat.pvd" in one
    fields = "".join(path.read_text() for path in tmp_path.glob("output/heat*.pvtu"))
    assert 'Name="flux"' in fields
    assert 'Name="indicators"' in fields


def test_intervals_of_the_mean_temperature_share_a_value(tmp_path):
    [(_, least, most)] = demos.tables(demos.run("mean_temperature", tmp_path))
    assert least.max() < most.min()
    assert most[-1] - least[-1] <= 2e-5


def test_fit_gives_the_nearest_error_function(tmp_path):
    [(_, _, *columns)] = demos.tables(demos.run("error_function", tmp_path))
    assert columns[4] == pytest.approx(1, abs=0.03)
    assert (columns[5] < np.minimum(columns[1], columns[3])).all()


def test_recovered_stress_beats_the_raw_and_the_projected_one(tmp_path):
    printed = demos.run("plate_with_hole", tmp_path)
    raw, projected, recovered, estimate = map(float, re.findall(r"\S+e-\d+", printed))
    assert recovered < min(raw, projected)
    assert estimate == pytest.approx(raw, rel=0.2)


def test_elliptic_membrane_reaches_the_benchmarks_stress(tmp_path):
    [(cells, stresses)] = demos.tables(demos.run("elliptic_membrane", tmp_path))
    assert cells[0] == 12
    assert stresses[-1] == pytest.approx(92.7, rel=0.005)


def test_recovered_darcy_flux_gains_an_order(tmp_path):
    printed = demos.run("darcy", tmp_path)
    *_, raw_order, _, order, estimate, bound = map(float, printed.split()[-7:])
    assert order > raw_order + 1
    assert estimate == pytest.approx(1, abs=0.1)
    assert 1 <= bound <= 1.05


def test_a_small_heater_is_found_and_its_mean_temperature_certified(tmp_path):
    [(cells, least, most, exact)] = demos.tables(demos.run("small_heater", tmp_path))
    assert cells[0] == 128
    assert ((least < exact) & (exact < most)).all()
    assert most[-1] - least[-1] <= 0.02 * exact[-1]


def test_a_capacitance_is_certified_to_five_digits(tmp_path):
    [(least, most)] = demos.intervals(demos.run("capacitance", tmp_path))
    assert 10.23405 < least < 10.2340926 < most < 10.23415


def test_the_bracket_meets_its_tolerance(tmp_path):
    percent = re.search(r"or (\S+)% \(guaranteed\)", demos.run("bracket", tmp_path))[1]
    assert float(percent) <= 15


def test_cooks_work_is_enclosed_even_where_the_elements_lock(tmp_path):
    steel, rubber = demos.intervals(demos.run("cooks_membrane", tmp_path))
    assert steel[1] - 4e-3 < steel[0] < 21.59023 < steel[1]
    assert rubber[0] < 18.5673 < rubber[1]


def test_the_cylinders_drag_is_corrected(tmp_path):
    adapted, _ = demos.tables(demos.run("cylinder", tmp_path))
    _, error, _, total, corrected = adapted
    assert abs(corrected) < abs(error) / 2 and abs(error) < total <= 2e-2


def test_the_moving_source_keeps_both_parts_below_the_tolerance(tmp_path):
    printed = demos.run("moving_source", tmp_path)
    [(times, _, cells, space, time, _)] = demos.tables(printed)
    assert times[-1] == pytest.approx(0.1) and cells[-1] > 288
    assert max(*space, *time) <= 0.02 and "(guaranteed)" in printed
