"""The folders that magnusgen uses, and writes that are never seen half done."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """Where built modules and machine code are kept."""
    moved = os.environ.get("MAGNUSGEN_CACHE")
    return Path(moved).expanduser() if moved else platformdirs.user_cache_path("magnusgen")


def template_folder() -> Path:
    """Inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parent
    return (
        package / "templates" if (package / "templates").is_dir() else package.parent / "templates"
    )


@contextmanager
def replacing(path: Path, is_precious: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block ends well.

    If `path` then cannot be replaced, precious content is kept beside it, and the error says where.
    """
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.urandom(8).hex()}.tmp")
    try:
        yield scratch
        try:
            os.replace(scratch, path)
        except OSError as error:
            if not is_precious:
                raise
            numbered = (path.with_stem(f"{path.stem}-{i}") for i in itertools.count(2))
            spare = scratch.rename(next(x for x in numbered if not x.exists()))
            raise OSError(
                f"{path} cannot be replaced ({error.strerror or error}), as when another program "
                f"has it open; the result is in {spare}"
            ) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    """Leave `path` with either its old content or all of the new."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)
