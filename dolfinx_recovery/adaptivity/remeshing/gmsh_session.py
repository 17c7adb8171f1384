"""Load a model into Gmsh, and leave the user's own session as it was. Nothing communicates."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

_MODEL = "dolfinx_recovery"
_OPTION = re.compile(r"^([A-Z]\w*(?:\[\d+\])?\.[\w.]+) = (.)", re.MULTILINE)


@contextmanager
def loaded(geometry: str | os.PathLike | Callable[[], Any]) -> Iterator[Any]:
    """The module ``gmsh``, with the geometry as its current model.

    Raises:
        RuntimeError: For any failure of Gmsh's, in the block too.
    """
    gmsh = _import_gmsh()
    with ExitStack() as stack:
        if gmsh.isInitialized():
            stack.enter_context(_preserved(gmsh))
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            stack.callback(lambda: gmsh.isInitialized() and gmsh.finalize())
        try:
            quieten(gmsh)
            gmsh.model.add(_MODEL)
            if callable(geometry):
                geometry()
            else:
                gmsh.merge(os.fspath(geometry))
            if not (gmsh.isInitialized() and gmsh.model.getEntities()):
                raise ValueError(
                    "geometry leaves Gmsh with an empty model. A function must build the model and "
                    "call synchronize(), and must not call gmsh.finalize()."
                )
            quieten(gmsh)
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises no other class
                raise
            raise RuntimeError(f"Gmsh failed on the geometry: {error}") from error


def quieten(gmsh: Any) -> None:
    """Have Gmsh print nothing, and raise its errors."""
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.AbortOnError", 2)


def _import_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"a CAD model needs Gmsh ({error}): conda install python-gmsh, or pip install "
            '"dolfinx-recovery[gmsh]". The wheel needs libGLU and some X libraries, even without a '
            "window. Or pass a coarse Mesh as the geometry."
        ) from error
    return gmsh


@contextmanager
def _preserved(gmsh: Any) -> Iterator[None]:
    """Put back the models, views, options and script variables of a session."""
    model, parser, options = gmsh.model, gmsh.parser, _changed_options(gmsh)
    count, current, views = len(model.list()), model.getCurrent(), gmsh.view.getTags()
    box = model.getBoundingBox(-1, -1) if model.getEntities() else ()
    variables = {
        name: (parser.getNumber(name), parser.getString(name)) for name in parser.getNames()
    }
    try:
        yield
    finally:
        if gmsh.isInitialized():
            for view in set(gmsh.view.getTags()) - set(views):
                gmsh.view.remove(view)
            parser.clear()
            for name, (numbers, strings) in variables.items():
                parser.setString(name, strings) if strings else parser.setNumber(name, numbers)
            gmsh.option.restoreDefaults()
            for name, (kind, value) in options.items():
                getattr(gmsh.option, f"set{kind}")(name, *value if kind == "Color" else [value])
            if box:  # default sizes scale with the model that was synchronised last
                model.add(_MODEL)
                model.geo.addPoint(*box[:3])
                model.geo.addPoint(*box[3:])
                model.geo.synchronize()
            for name in reversed(model.list()[count:]):
                model.setCurrent(name)  # of equal names, Gmsh takes the last
                model.remove()
            if current in model.list():
                model.setCurrent(current)


def _changed_options(gmsh: Any) -> dict[str, tuple[str, Any]]:
    """The kind and the value of each option that is off its default, which only a file lists."""
    terminal = gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(str(path := Path(folder, "session.opt")))
        listed = _OPTION.findall(path.read_text(errors="replace"))
    kinds = {name: {'"': "String", "{": "Color"}.get(first, "Number") for name, first in listed}
    options = {
        name: (kind, getattr(gmsh.option, f"get{kind}")(name)) for name, kind in kinds.items()
    }
    return options | {"General.Terminal": ("Number", terminal)}
