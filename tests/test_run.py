"""How ./run picks and mends its environment, with stand-ins for Python and the conda tools."""

import shutil
import subprocess

import pytest

from support import launch

UTILITIES = "bash cat chmod cmp cp dirname flock mkdir mktemp rm sed touch".split()
# Its argument says whether it has DOLFINx. The environments that it makes have.
PYTHON = """
case "$*" in
  *mpi4py*) exit {} ;;
  *pip\\ install*) echo "pip ${{*: -1}}" >>"$HOME/log"; ${{PIP:-true}} ;;
  *venv*)
    echo "$1" >>"$HOME/log"
    mkdir -p "${{*: -1}}/bin"; cp "$HOME/good" "${{*: -1}}/bin/python" ;;
esac
"""
CONDA = """
echo "${0##*/}" >>"$HOME/log"
mkdir "$5" "$5/bin" && cp "$HOME/good" "$5/bin/python" && cp "$7" "$HOME/asked" && ${CONDA:-true}
"""


class Machine:
    def __init__(self, home):
        self.home = home
        for folder in ("bin", "scripts"):
            (home / folder).mkdir()
        for name in ("run", "environment.yml", "pyproject.toml", "scripts/environments.sh"):
            shutil.copy(launch.ROOT / name, home / name)
        for name in filter(shutil.which, UTILITIES):
            (home / "bin" / name).symlink_to(shutil.which(name))
        self.add("good", PYTHON.format(0))

    def add(self, name, text):
        (self.home / name).write_text(f"#!{shutil.which('bash')}\n{text}")
        (self.home / name).chmod(0o755)

    def run(self, *arguments, fails=False, **environment):
        """The calls that it made of the stand-ins."""
        (log := self.home / "log").write_text("")
        self.result = subprocess.run(
            ["bash", self.home / "run", *(arguments or ["shell", "python"])],
            env={"PATH": str(self.home / "bin"), "HOME": str(self.home)} | environment,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert bool(self.result.returncode) == fails, self.result.stderr
        return log.read_text().splitlines()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_an_existing_dolfinx_comes_first_unless_another_is_asked_for(machine):
    machine.add("bin/python3", PYTHON.format(0))
    machine.add("bin/conda", CONDA)
    assert machine.run() == ["scripts/venv_over.py", "pip .[demo]"]
    assert machine.run() == []
    assert machine.run(DOLFINX_FROM="conda") == ["conda", "pip .[demo]"]
    assert machine.run() == []


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_conda_forge_comes_before_the_wheel_and_follows_its_file(machine, tool):
    machine.add("bin/python3", PYTHON.format(1))
    machine.add(f"bin/{tool}", CONDA)
    assert machine.run() == [tool, "pip .[demo]"]
    with (machine.home / "environment.yml").open("a") as file:
        file.write("  - pyvista\n")
    assert machine.run() == [tool, "pip .[demo]"]


def test_the_wheel_comes_last_and_is_named(machine):
    machine.run(fails=True)
    assert "install micromamba" in machine.result.stderr
    machine.add("bin/python3", PYTHON.format(1))
    assert machine.run() == ["-m", "pip .[standalone]", "pip .[demo]"]
    assert "dolfinx-solver-real, a third party's build" in machine.result.stderr


@pytest.mark.parametrize(
    ("fault", "again"),
    [
        ({"CONDA": "false"}, ["conda", "pip .[demo]"]),
        ({"PIP": "eval kill -KILL $$"}, ["conda", "pip .[demo]"]),
        ({"PIP": "false"}, ["pip .[demo]"]),
    ],
)
def test_an_interrupted_set_up_is_mended(machine, fault, again):
    machine.add("bin/conda", CONDA)
    machine.run(fails=True, **fault)
    assert machine.run() == again


def test_an_environment_that_the_user_made_is_kept(machine):
    (machine.home / ".venv/bin").mkdir(parents=True)
    machine.add(".venv/bin/python", PYTHON.format(0))
    assert machine.run() == ["pip .[demo]"]


def test_the_matrix_asks_for_each_build_and_goes_on_after_a_failure(machine):
    machine.add("bin/conda", CONDA)
    for build, words in [
        ("0.9", {"fenics-dolfinx=0.9", "openmpi", "petsc=*=real*"}),
        ("complex-0.10", {"fenics-dolfinx=0.10", "mpich", "petsc=*=complex*"}),
    ]:
        machine.run("matrix", "0.8", build, "--", "-q", fails=True)
        assert machine.result.stdout.splitlines() == ["0.8: FAILED", f"{build}: ok"]
        assert words <= set((machine.home / "asked").read_text().split())
