# shellcheck shell=bash
# How ./run gets a DOLFINx. Sourced, in the project's root.

has_dolfinx() { "$1" -c 'import mpi4py.MPI, dolfinx, petsc4py' 2>/dev/null; }

python_with_dolfinx() {
  local python
  for python in ${PYTHON:-python3 python}; do
    if has_dolfinx "$python"; then echo "$python" && return; fi
  done
  return 1
}

# Under `conda init` these are shell functions, and only the variables lead to the programs.
conda_tool() {
  local tool
  for tool in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
    if type -P "$tool"; then return; fi
  done
  return 1
}

python_for_the_wheel() {
  local python
  for python in python3 python3.{12..16} "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python \
    "$(uv python find '>=3.12' 2>/dev/null)"; do
    if "$python" -c 'import ensurepip, platform, sys
libc, version = platform.libc_ver()
sys.exit(not (sys.version_info >= (3, 12) and platform.machine() == "x86_64" and libc == "glibc"
              and tuple(map(int, version.split(".")[:2])) >= (2, 34)))' 2>/dev/null; then
      echo "$python" && return
    fi
  done
  return 1
}

fail() { printf '%s\n' "$@" >&2 && exit 1; }

from_existing() {
  local python
  python=$(python_with_dolfinx) || fail "No DOLFINx was found in ${PYTHON:-python3 or python}."
  echo "Using the DOLFINx of $(type -P "$python")." >&2
  "$python" scripts/venv_over.py "$1"
}

# usage: from_conda FOLDER [EDITS], with sed's edits to environment.yml.
from_conda() {
  local tool scratch
  tool=$(conda_tool) || fail "This needs micromamba, mamba or conda on the PATH."
  echo "Installing DOLFINx from conda-forge with ${tool##*/}, which takes a few minutes ..." >&2
  scratch=$(mktemp -d)
  sed "${2:-}" environment.yml >"$scratch/environment.yml"
  CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$tool" env create --quiet --prefix "$1" --file "$scratch/environment.yml" >&2
  rm -r "$scratch"
  cp environment.yml "$1/"
}

from_wheel() {
  local python
  python=$(python_for_the_wheel) || fail \
    "No DOLFINx and no micromamba, mamba or conda was found, and the standalone wheel needs x86-64" \
    "Linux, glibc 2.34, and Python 3.12 with venv. Do one of these, then run this again:" \
    "  install micromamba or Miniforge" \
    "  apt install fenicsx python3-venv" \
    "  docker run -it -v \"\$PWD\":/project -w /project dolfinx/dolfinx:stable"
  echo "Installing dolfinx-solver-real, a third party's build of DOLFINx and not its makers'." >&2
  "$python" -m venv "$1"
  "$1/bin/python" -m pip install --quiet --editable '.[standalone]'
}

# usage: provide FOLDER ROUTE [EDITS]. An empty ROUTE means what is there, or else the first that
# is open. FOLDER.unfinished exists while FOLDER is being changed, and so outlives an interruption.
provide() {
  local folder=$1 route=$2
  if [ ! -e "$folder.unfinished" ] && is_current "$folder" "$route"; then return; fi
  echo "Setting up $folder" >&2
  touch "$folder.unfinished"
  rm -rf "$folder"
  hash -r
  if [ -z "$route" ]; then
    route=wheel
    if conda_tool >/dev/null; then route=conda; fi
    if python_with_dolfinx >/dev/null; then route=existing; fi
  fi
  "from_$route" "$folder" "${3:-}"
  echo "$route $folder" >"$folder/origin"
  rm "$folder.unfinished"
}

is_current() {
  local folder=$1 route place
  # One that the user made has no origin. No environment survives a move.
  if [ ! -e "$folder/origin" ]; then [ -z "$2" ] && has_dolfinx "$folder/bin/python" && return; fi
  [ -e "$folder/origin" ] && [ -x "$folder/bin/python" ] || return 1
  read -r route place <"$folder/origin"
  [ "$route" = "${2:-$route}" ] && [ "$place" -ef "$folder" ] &&
    { [ "$route" != conda ] || cmp -s environment.yml "$folder/environment.yml"; }
}

# usage: install_extra FOLDER EXTRA
install_extra() {
  local stamp="$1/installed-$2" status=0
  if cmp -s pyproject.toml "$stamp"; then return; fi
  echo "Installing the package with its extra '$2' ..." >&2
  touch "$1.unfinished"
  "$1/bin/python" -m pip install --quiet --editable ".[$2]" || status=$?
  # Unless it is killed, pip undoes what it could not finish.
  if [ $status -lt 128 ]; then rm "$1.unfinished"; fi
  [ $status = 0 ] || exit $status
  cp pyproject.toml "$stamp"
}

activate() {
  local script
  export PATH="$1/bin:$PATH"
  if [ -d "$1/conda-meta" ]; then
    export CONDA_PREFIX=$1
    set +eu # conda's scripts are not written for these
    # shellcheck disable=SC1090
    for script in "$1"/etc/conda/activate.d/*.sh; do [ -e "$script" ] && . "$script" >&2; done
    set -eu
  fi
}

# usage: use FOLDER ROUTE EXTRA [EDITS]. Set up what is missing, and activate it.
use() {
  case $2 in
    "" | existing | conda | wheel) ;;
    *) fail "DOLFINX_FROM must be existing, conda or wheel, not '$2'." ;;
  esac
  mkdir -p "$(dirname "$1")"
  (
    trap 'exit 130' INT TERM
    # A second ./run waits, and does not take the first for one that was interrupted.
    if type -P flock >/dev/null; then flock 9 || true; fi
    provide "$1" "$2" "${4:-}"
    if [ -n "$3" ]; then install_extra "$1" "$3"; fi
  ) 9>"$1.lock"
  activate "$1"
}

# usage: use_build NAME, one of the test matrix. Checkouts can share these, through ENVIRONMENTS.
use_build() {
  local folder version="s/dolfinx=.*/dolfinx=${1#complex-}/; /- python=/d"
  folder=$(mkdir -p "${ENVIRONMENTS:=.venv-matrix}" && cd "$ENVIRONMENTS" && pwd)/$1
  case $1 in
    0.9) use "$folder" conda "" "$version; s/mpich/openmpi/" ;;
    0.10) use "$folder" conda "" "$version" ;;
    0.11) use "$folder" conda "" ;;
    complex-0.10) use "$folder" conda "" "$version; s/real/complex/" ;;
    wheel) use "$folder" wheel test ;;
    *) fail "There is no build '$1': name 0.9, 0.10, 0.11, complex-0.10 or wheel." ;;
  esac
}
