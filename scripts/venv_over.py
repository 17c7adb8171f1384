"""Make a virtual environment, in the given folder, that has all of this Python's packages.

That Python may be in a virtual environment itself, whose packages venv does not pass on.
"""

import site
import sys
import venv
from pathlib import Path

folder = Path(sys.argv[1])
venv.create(folder, system_site_packages=True, clear=True, symlinks=True, with_pip=True)
lines = [f"import site; site.addsitedir({path!r})" for path in site.getsitepackages()]
# mpi4py's wheel looks for an MPI wheel's library in the running environment alone.
for library in sorted(Path(sys.prefix).glob("lib/libmpi.so.*"))[:1]:
    lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
(next(folder.glob("lib/*/site-packages")) / "outer.pth").write_text("\n".join(lines) + "\n")
