"""Writing a file so that a crash leaves the old one or the new, with errors that name it."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The error of a full disk names no file, and ``torch.save`` hides it behind one of its own."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError) or cause.filename or not cause.errno:
            raise
        raise OSError(cause.errno, cause.strerror, str(path)) from error


def read_json(path: Path, remedy: str = "put back a copy of it") -> Any:
    """One of our own files."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is cut off or damaged ({error}); {remedy}") from None


@contextmanager
def atomically(path: Path, partial: Path | None = None) -> Iterator[BinaryIO]:
    """The file appears whole or not at all, even if the power fails."""
    partial = partial or path.with_name(f"{path.name}.partial")
    try:
        with writing(path), partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # Windows cannot open a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
