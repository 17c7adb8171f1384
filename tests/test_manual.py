"""The code in the README and the manual runs, and prints what they say."""

import re

import pytest

from dolfinx_recovery._base.requirements import DOLFINX_VERSION
from support import launch

PAGES = [launch.ROOT / "README.md", *sorted(launch.ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_runs_and_prints_what_is_shown(page, tmp_path):
    program = "\n".join(blocks(page, "python"))
    if DOLFINX_VERSION < (0, 10):
        program = re.sub(r', petsc_options_prefix="\w+"', "", program)
    printed = launch.python("-W", "error::UserWarning", "-c", program, cwd=tmp_path).splitlines()
    shown = "".join(blocks(page, "text")).splitlines()
    assert shown
    # A line that ends in a rounding error is compared up to it.
    for line in (re.sub(r"\d\.\d+e-(09|1\d)$", "", line) for line in shown if line != "..."):
        assert any(found.startswith(line) for found in printed), line
