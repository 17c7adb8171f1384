"""The time of the guaranteed bound over that of assembly."""

import functools

import harness

from dolfinx_recovery import GuaranteedEstimator, guaranteed_estimate


def main() -> None:
    """Print one row for each mesh and degree."""
    harness.report("mesh            cells  assembly us/cell  whole call  again  lower=True / call")
    for make in (harness.structured, harness.unstructured):
        for dim in (2, 3):
            mesh = make(dim)
            for degree in (1, 2):
                problem = harness.Poisson(mesh, degree)
                arguments = (problem.equation, problem.uh, problem.bcs)
                assembly, whole, again, lower = harness.best_times(
                    problem.assemble,
                    functools.partial(guaranteed_estimate, *arguments),
                    GuaranteedEstimator(*arguments).estimate,
                    functools.partial(guaranteed_estimate, *arguments, lower=True),
                )
                cells = harness.count_cells(mesh)
                harness.report(
                    f"{make.__name__:<12} {dim}D P{degree} {cells:>8} {assembly / cells * 1e6:8.2f}"
                    f" {whole / assembly:11.2f} {again / assembly:9.2f} {lower / whole:9.2f}"
                )


if __name__ == "__main__":
    main()
