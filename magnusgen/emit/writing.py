"""Putting a generated module where the user asks."""

import glob
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from magnusgen.derive.options import Options
from magnusgen.emit.rendering import BANNER, Rendered, render
from magnusgen.files import write_atomically
from magnusgen.model.base import require_model
from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.system import System
from magnusgen.runtime.module.stored import data_digest, data_file


def generate(
    model: System | FieldEquations,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **options: Any,
) -> Path:
    """Write the model's module to a file, to be read, kept and imported.

    Parameters
    ----------
    model : System or field
        What to write it for.
    path : str or path
        A file that ends in .py. Large constants go in a data file beside it.
    overwrite : bool, default False
        Whether to replace a file that magnusgen did not write.
    **options
        They choose the fixed step, and the first value of each is its default: `order` (4, 2, 6),
        `method` ("magnus", "euler", "euler-balanced"), `integrals` ("auto", "quadrature"),
        `exponential` (None, or Padé degrees `(p, q)`) and `forcing` ("magnus", "midpoint").

    Returns
    -------
    pathlib.Path
        The module's path.

    Raises
    ------
    FileExistsError
        If the file is someone else's, and `overwrite` is not given.
    ModelError
        If the model uses a function that cannot be compiled.

    Examples
    --------
    >>> mg.generate(mg.System(-1, C=1), "decay.py").name
    'decay.py'
    """
    require_model(model)
    target = Path(path).expanduser()
    scheme = Options.checked(**options)
    if target.suffix != ".py" or target.is_dir():
        raise ValueError(f"{str(path)!r} cannot be a module; name a file that ends in .py")
    if target.exists() and not overwrite and not _is_ours(target):
        raise FileExistsError(
            f"{target} was not written by magnusgen, and is left as it is; "
            "choose another path, or pass overwrite=True (--overwrite on the command line)"
        )
    write(render(model, scheme), target)
    return target


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(200).removeprefix(b"\xef\xbb\xbf")
    return not start or start.startswith(BANNER.encode())


def _files(rendered: Rendered, path: Path) -> dict[Path, bytes]:
    """The module comes last, so that it is never seen without its data."""
    files = {}
    if rendered.data is not None:
        np.save(buffer := io.BytesIO(), rendered.data.astype("<f8"))
        files[data_file(path, data_digest(rendered.data))] = buffer.getvalue()
    return files | {path: rendered.source.encode()}


def write(rendered: Rendered, path: Path) -> None:
    for target, content in _files(rendered, path).items():
        write_atomically(target, content)
    # Python trusts bytecode whose source has the same size and was changed in the same second.
    for stale in path.parent.glob(f"__pycache__/{glob.escape(path.stem)}.*.pyc"):
        stale.unlink(missing_ok=True)


def is_fresh(model: System | FieldEquations, path: Path, **options: Any) -> bool:
    """Whether `path` holds what `generate` would write, whatever its line endings."""
    files = _files(render(model, Options.checked(**options)), path)
    return all(
        target.is_file()
        and target.read_bytes().replace(b"\r\n", b"\n") == content.replace(b"\r\n", b"\n")
        for target, content in files.items()
    )
