"""Finding the model in a user's Python file."""

import codecs
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from magnusgen.model.fields.definition import FieldEquations
from magnusgen.model.system import System
from magnusgen.parameters import unknown_name


@dataclass(frozen=True)
class ModelFile:
    path: Path
    model: System | FieldEquations
    variables: dict[str, Any]


def load(file: str, name: str | None) -> ModelFile:
    path = Path(file)
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"{file} is not a file; name a Python file that defines a model")
    variables = _executed(path)
    models = {key: x for key, x in variables.items() if isinstance(x, System | FieldEquations)}
    if not models:
        raise ValueError(
            f"{file} defines no model; assign a System or a Field to a variable at its top level"
        )
    if name is None and "model" not in models and len(set(models.values())) > 1:
        raise ValueError(
            f"{file} defines several models ({', '.join(models)}); "
            "choose one with --model, or call it `model`"
        )
    if name is not None and name not in models:
        raise ValueError(unknown_name("model", name, models))
    return ModelFile(path, models.get(name or "model") or next(iter(models.values())), variables)


def _source(path: Path) -> bytes | str:
    """Python reads encodings other than UTF-16, which Windows shells write, by itself."""
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16") if wide else content


def _executed(path: Path) -> dict[str, Any]:
    """The file's variables. It runs as an import would, so its `__main__` block does not."""
    module = sys.modules["magnusgen_model"] = ModuleType("magnusgen_model")
    module.__file__ = str(path.resolve())
    sys.path.insert(0, str(path.resolve().parent))
    arguments = sys.argv
    sys.argv = [str(path)]
    try:
        exec(compile(_source(path), str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ValueError(_located(error, path)) from error
    finally:
        sys.argv = arguments
    return vars(module)


def _located(error: BaseException, path: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    if not lines and isinstance(error, SyntaxError):
        return f"{path}:{error.lineno or 1}: SyntaxError: {error.msg}"
    return f"{path}:{lines[-1] if lines else 1}: {type(error).__name__}: {error}"
