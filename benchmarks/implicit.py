"""The time of the implicit estimator over that of assembly."""

import functools

import harness

from dolfinx_recovery import implicit_estimate

METHODS = ("fit", "facet_average", "gradient_average")


def main() -> None:
    """Print one row for each mesh and degree, and one column for each kind of boundary data."""
    harness.report("implicit_estimate over assembly (target in 2D: at most 4)")
    harness.report(" " * 19 + "".join(f"{method:>18}" for method in METHODS))
    for label, _, mesh, degree in harness.cases():
        problem = harness.Poisson(mesh, degree)
        estimate = functools.partial(implicit_estimate, *problem.arguments)
        assembly, *times = harness.best_times(
            problem.assemble, *(functools.partial(estimate, boundary_data=m) for m in METHODS)
        )
        harness.report(label + "".join(f"{time / assembly:18.2f}" for time in times))


if __name__ == "__main__":
    main()
