"""The paths that users give, with errors that say what is wrong with them."""

import difflib
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from lexis.errors import DataError, LexisError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise LexisError(f"Give the path of a file, not a {type(path).__name__}.")
    if "://" in str(path):
        raise LexisError(f"{str(path)!r} is not a file on this computer. Give a local path.")
    return Path(os.path.expanduser(path))


def real_path(path: Any) -> Path:
    return Path(os.path.realpath(as_path(path)))


def temporary_name(target: Path) -> Path:
    """In the target's own folder, so that renaming it is atomic."""
    return target.with_name(f".lexis-{secrets.token_hex(8)}.tmp")


def create_like(temporary: Path, target: Path) -> None:
    """An empty file with the permissions of the one it will replace, which may be confidential."""
    temporary.touch(exist_ok=False)
    with suppress(FileNotFoundError):
        shutil.copymode(target, temporary)


def existing_file(path: Any) -> Path:
    file = as_path(path)
    if os.path.isfile(file):
        return file
    if os.path.exists(file):
        raise DataError(f"{str(file)!r} is a folder or a pipe. Give the path of a file.")
    near = []
    with suppress(OSError, ValueError):
        near = difflib.get_close_matches(file.name, os.listdir(file.parent), n=1)
    hint = f"Did you mean {near[0]!r}?" if near else "Check the name and the folder."
    raise DataError(f"There is no file {str(file)!r}. {hint}")
