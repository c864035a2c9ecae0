"""Generating into the per-user cache, and importing from it.

An entry's name hashes the model, the options and magnusgen's own source, and its last line
hashes its text. Entries are only ever replaced whole, so no locks are needed.
"""

import atexit
import hashlib
import shutil
import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, overload

import sympy as sp

from magnusgen.derive.options import Options
from magnusgen.files import cache_folder, template_folder
from magnusgen.model.base import require_model
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.system import System
from magnusgen.runtime.api.modules import BuiltModule

if TYPE_CHECKING:
    from magnusgen.runtime.api.modules import FieldModule, SystemModule


@cache
def _generator_digest() -> str:
    sources = [*Path(__file__).parents[1].rglob("*.py"), *template_folder().glob("*.jinja")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources))).hexdigest()


def _seal(source: str) -> str:
    return f"# {hashlib.sha256(source.encode()).hexdigest()}\n"


@overload
def build(model: System, **options: Any) -> "SystemModule": ...
@overload
def build(model: FieldEquations, **options: Any) -> "FieldModule": ...
def build(model: System | FieldEquations, **options: Any) -> Any:
    """Generate the model's module into a per-user cache, and import it.

    The environment variable MAGNUSGEN_CACHE moves the cache.

    Parameters
    ----------
    model : System or field
        What to build.
    **options
        Those of `generate`.

    Returns
    -------
    module
        It has `simulate`, `statistics`, `moments` and the other calls.

    Raises
    ------
    ModelError
        If the model uses a function that cannot be compiled.

    Examples
    --------
    >>> decay = mg.build(mg.System(-1, C=4))
    >>> decay.steady().std[0].round(6)
    array([2.])
    """
    require_model(model)
    scheme = Options.checked(**options)
    key = f"{_generator_digest()}{sp.__version__}{scheme}{model._fingerprint()}"
    name = f"magnusgen_{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:32]}"
    path = cache_folder() / "modules" / f"{name}.py"
    try:
        return _imported(path)
    except (OSError, ImportError, UnicodeError):
        return _imported(_written(model, scheme, path))


def _written(model: System | FieldEquations, scheme: Options, path: Path) -> Path:
    from magnusgen.emit.rendering import render  # A cached model needs none of this.
    from magnusgen.emit.writing import write

    rendered = render(model, scheme)
    rendered = replace(rendered, source=rendered.source + _seal(rendered.source))
    try:
        write(rendered, path)
    except OSError:
        path = _scratch_folder() / path.name
        write(rendered, path)
    return path


@cache
def _scratch_folder() -> Path:
    """Stands in for a cache that cannot be written to."""
    folder = tempfile.mkdtemp(prefix="magnusgen-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _imported(path: Path) -> ModuleType:
    text = path.read_bytes().decode()
    source = text[: -len(_seal(""))]
    if text != source + _seal(source):
        raise ImportError(f"{path} is damaged")
    if path.stem not in sys.modules:
        module = BuiltModule(path.stem)
        module.__file__ = str(path)
        exec(compile(source, path, "exec"), vars(module))
        sys.modules.setdefault(path.stem, module)
    return sys.modules[path.stem]
