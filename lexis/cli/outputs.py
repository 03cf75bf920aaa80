"""The files that a command writes: checked before the work, and put in place only when whole."""

import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from lexis.cli import formats
from lexis.cli.messages import printable
from lexis.errors import LexisError
from lexis.followup.paths import create_like, real_path, temporary_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STANDARD_OUTPUT = "-"
TABLES = (".csv", ".json", STANDARD_OUTPUT)
FIGURES = (".png", ".pdf", ".svg")


class Outputs:
    """Each file is written under a temporary name. All are renamed once the last is complete.

    `wanted` maps a flag to its path, or None, and to the endings that the path may have.
    """

    def __init__(
        self, source: str | None, wanted: Mapping[str, tuple[str | None, Sequence[str]]]
    ) -> None:
        self._paths: dict[str, str] = {}
        self._staged: dict[str, Path] = {}
        self._piped: pd.DataFrame | None = None
        self._text: list[str] = []
        for flag, (path, endings) in wanted.items():
            if path is not None:
                self._check(flag, path, endings, source)
                self._paths[flag] = path
        if source is not None and _is_standard_output(source):
            raise LexisError("Standard output leads to the input file. Send it to another file.")

    def __contains__(self, flag: str) -> bool:
        return flag in self._paths

    def ending(self, flag: str) -> str:
        return _ending(self._paths[flag])

    def say(self, text: str) -> None:
        """Text to print once the files are in place, unless a table takes standard output."""
        self._text.append(text)

    def table(self, flag: str, table: pd.DataFrame) -> None:
        if self.ending(flag) == STANDARD_OUTPUT:
            self._piped = table
            return
        write = formats.write_json if self.ending(flag) == ".json" else formats.write_csv

        def save(path: Path) -> None:
            with path.open("wb") as file:
                write(table, file)

        self.file(flag, save)

    def figure(self, flag: str, figure: "Figure") -> None:
        self.file(flag, lambda path: figure.savefig(path, format=self.ending(flag)[1:], dpi=150))

    def file(self, flag: str, save: Callable[[Path], object]) -> None:
        target = real_path(self._paths[flag])
        self._staged[flag] = temporary = temporary_name(target)
        with self._failure_reported(flag):
            create_like(temporary, target)
            save(temporary)

    @contextmanager
    def together(self) -> Iterator["Outputs"]:
        """Deliver all that the block writes, or nothing if it fails."""
        try:
            with _termination_as_interrupt():
                yield self
            for flag, temporary in self._staged.items():
                with self._failure_reported(flag):
                    os.replace(temporary, real_path(self._paths[flag]))
        finally:
            for temporary in self._staged.values():
                with suppress(OSError):
                    temporary.unlink()
        if self._piped is not None:
            sys.stdout.flush()
            formats.write_csv(self._piped, sys.stdout.buffer)
            return
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        written = [f"Wrote {', '.join(self._paths.values())}."] if self._staged else []
        print(printable("\n\n".join([*self._text, *written])))

    def _check(self, flag: str, path: str, endings: Sequence[str], source: str | None) -> None:
        named, piped = f"{flag} {path!r}", path == STANDARD_OUTPUT
        if source is not None and not piped and _same(path, source):
            raise LexisError(f"{named} is the input file, which is never overwritten.")
        for other, taken in self._paths.items():
            if _same(path, taken):
                raise LexisError(f"{other} and {flag} both write to {path!r}. Give each its own.")
        if _ending(path) not in endings:
            known = ", ".join(ending for ending in endings if ending != STANDARD_OUTPUT)
            raise LexisError(f"{named} must end in one of {known}, which sets the format.")
        if piped:
            return
        target = real_path(path)
        if not os.path.isdir(target.parent):
            raise LexisError(f"{named}: there is no folder {str(target.parent)!r}. Make it first.")
        if os.path.exists(target) and not os.path.isfile(target):
            raise LexisError(f"{named} is a folder or a device. Give the path of a file.")
        for place in (target.parent, target):
            if os.path.exists(place) and not os.access(place, os.W_OK):
                raise LexisError(f"{named}: {str(place)!r} is read-only. Choose another place.")

    @contextmanager
    def _failure_reported(self, flag: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise LexisError(
                f"Cannot write {self._paths[flag]!r}: {error.strerror or error}. Check that the "
                "folder has room, and that no other program has the file open."
            ) from error


def _ending(path: str) -> str:
    return path if path == STANDARD_OUTPUT else os.path.splitext(path)[1].lower()


def _same(one: str, other: str) -> bool:
    """Also through links, and where the file system ignores case."""
    with suppress(OSError):
        return real_path(one) == real_path(other) or os.path.samefile(
            real_path(one), real_path(other)
        )
    return False


def _is_standard_output(path: str) -> bool:
    with suppress(OSError):
        return os.path.isfile(real_path(path)) and os.path.samestat(
            os.stat(real_path(path)), os.fstat(sys.stdout.fileno())
        )
    return False


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """So that temporary files are removed when a batch system ends the job."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
