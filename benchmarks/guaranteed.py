"""The time of the guaranteed bound, over that of assembly and that of NGSolve's equilibration."""

import functools
import subprocess
import tempfile
from pathlib import Path

import harness

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

from dolfinx_recovery import GuaranteedEstimator, guaranteed_estimate
from dolfinx_recovery._base.compat import geometry_dofmap

# The ratios that we aim for: a whole call and a repeated one to assembly.
TARGETS = {
    (2, 1): (1, 1),
    (2, 2): (1, 0.8),
    (3, 1): (1.5, 1.5),
    (3, 2): (1, 1),
}
NGSOLVE = Path(__file__).parents[1] / ".venv-ngsolve" / "bin" / "python"
SMALL = {2: 20_000, 3: 1_200}  # NGSolve's cells


def against_ngsolve(mesh: dolfinx.mesh.Mesh, degree: int) -> tuple[float, ...]:
    """NGSolve's seconds a cell and ours, and its effectivity and ours, all on the same mesh."""
    problem, dim = harness.Poisson(mesh, degree), mesh.topology.dim
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.npz")
        np.savez(path, mesh.geometry.x[:, :dim], geometry_dofmap(mesh))
        command = [NGSOLVE, Path(__file__).with_name("ngsolve_side.py"), path, str(degree)]
        seconds, bound, energy = map(float, subprocess.check_output(command).split()[-3:])
    ours = guaranteed_estimate(*problem.arguments).total / problem.error()
    [own] = harness.best_times(functools.partial(guaranteed_estimate, *problem.arguments))
    cells = harness.count_cells(mesh)
    return seconds / cells, own / cells, bound / np.sqrt(problem.energy - energy), ours


def draw(ratios: dict[str, tuple[float, float]]) -> None:
    """Save a chart of the whole and the repeated call over assembly."""
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    rows, (whole, again) = np.arange(len(ratios)), np.transpose([*ratios.values()])
    ax.bar_label(ax.barh(rows - 0.2, whole, 0.4, label="guaranteed_estimate"), fmt=" %.2f")
    ax.bar_label(ax.barh(rows + 0.2, again, 0.4, label="GuaranteedEstimator.estimate"), fmt=" %.2f")
    ax.set_yticks(rows, [label.strip() for label in ratios])
    ax.set(xlabel="time over that of assembly", xlim=(0, 1.15 * whole.max()))
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/performance.png")


def main() -> None:
    """Print one row for each mesh and degree, with the targets in brackets."""
    harness.report(
        f"{'':19}{'assembly':>9}{'whole call':>13}{'again':>13}{'lower=True':>12}"
        f"{'NGSolve':>9}{'over ours':>14}{'effectivity':>16}\n"
        f"{'':19}{'µs a cell':>9}{'/ assembly':>13}{'/ assembly':>13}{'/ whole':>12}"
        f"{'µs a cell':>10}{'':13}{'NGSolve':>9}{'ours':>7}"
    )
    ratios = {}
    for label, make, mesh, degree in harness.cases():
        problem, dim = harness.Poisson(mesh, degree), mesh.topology.dim
        times = harness.best_times(
            problem.assemble,
            functools.partial(guaranteed_estimate, *problem.arguments),
            GuaranteedEstimator(*problem.arguments).estimate,
            functools.partial(guaranteed_estimate, *problem.arguments, lower=True),
        )
        assembly, whole, again, lower = np.array(times) / harness.count_cells(mesh)
        targets = TARGETS[dim, degree]
        row = (
            f"{label}{assembly * 1e6:9.2f}{whole / assembly:7.2f} ({targets[0]:.1f})"
            f"{again / assembly:7.2f} ({targets[1]:.1f}){lower / whole:8.2f} (3)"
        )
        if NGSOLVE.exists() and mesh.comm.size == 1:
            seconds, own, theirs, ours = against_ngsolve(make(dim, SMALL[dim]), degree)
            row += f"{seconds * 1e6:9.0f}{seconds / own:14.0f}"
            row += f"{theirs:9.3f}{ours:7.3f}"
        harness.report(row)
        ratios[label] = whole / assembly, again / assembly
    if mesh.comm.rank == 0:
        draw(ratios)


if __name__ == "__main__":
    main()
