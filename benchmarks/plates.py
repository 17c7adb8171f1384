"""Both recoveries and an estimate, against `Plate.solve`."""

import functools

import harness

from dolfinx_recovery import Plate, plate_estimate, recover_deflection, recover_moment

METHODS = ("residual", "residual_shear", "recovery")


def compare(degree: int, cells: int) -> None:
    """Time a clamped square under a uniform load."""
    mesh = harness.unstructured(2, cells)
    plate = Plate(mesh, 1, degree=degree)
    moment, deflection = plate.solve()

    def recover() -> None:
        recover_moment(moment)
        recover_deflection(plate, moment, deflection)

    estimate = functools.partial(plate_estimate, plate, moment, deflection)
    calls = [functools.partial(estimate, method=method) for method in METHODS]
    solve, recoveries, *estimates = harness.best_times(plate.solve, recover, *calls, repeats=2)
    ratios = "".join(f"{(recoveries + seconds) / solve:>16.2f}" for seconds in estimates)
    harness.report(f"{degree:>6} {harness.count_cells(mesh):>8} {solve:>7.2f} s{ratios}")


if __name__ == "__main__":
    harness.report("Both recoveries and an estimate, over Plate.solve (target at degree 1: 0.5)")
    harness.report("degree    cells     solve" + "".join(f"{method:>16}" for method in METHODS))
    for degree, cells in [(1, 100_000), (2, 25_000), (3, 10_000)]:
        compare(degree, cells)
