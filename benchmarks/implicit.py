"""The time of the implicit estimator over that of assembly."""

import functools

import harness

from dolfinx_recovery import implicit_estimate

METHODS = ("fit", "facet_average", "gradient_average")


def main() -> None:
    """Print one row for each mesh and degree, and one column for each kind of boundary data."""
    harness.report(f"mesh                  cells  assembly us/cell  {'  '.join(METHODS)}")
    for make in (harness.structured, harness.unstructured):
        for dim, degree in harness.CASES:
            mesh = make(dim)
            problem = harness.Poisson(mesh, degree)
            estimate = functools.partial(
                implicit_estimate, problem.equation, problem.uh, problem.bcs
            )
            assembly, *times = harness.best_times(
                problem.assemble, *(functools.partial(estimate, boundary_data=m) for m in METHODS)
            )
            cells = harness.count_cells(mesh)
            ratios = "".join(f"{time / assembly:14.2f}" for time in times)
            harness.report(
                f"{make.__name__:<12} {dim}D P{degree} {cells:>8} {assembly / cells * 1e6:8.2f}{ratios}"
            )


if __name__ == "__main__":
    main()
