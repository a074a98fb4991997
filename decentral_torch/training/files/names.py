"""Finding the image that a table's cell, or a mask's name, means."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from PIL import Image

from decentral_torch.tables.read import text
from decentral_torch.training.files import volumes

AMBIGUOUS = -2
ABSENT = -1
_Parts = tuple[str, ...]


@cache
def _suffixes() -> tuple[str, ...]:
    not_pictures = {".h5", ".hdf", ".pdf", ".ps", ".eps", ".mpg", ".mpeg"}
    return (*volumes.SUFFIXES, ".dcm", *(Image.registered_extensions().keys() - not_pictures))


def is_image(name: str) -> bool:
    return name.lower().endswith(_suffixes())


def stem(name: str) -> str:
    if not is_image(name):
        return name
    return name[:-7] if name.lower().endswith(".nii.gz") else os.path.splitext(name)[0]


def relative(file: str, root: Path) -> str:
    return file.removeprefix(str(root)).lstrip(os.sep).replace(os.sep, "/")


class Index:
    """A name may have more of a file's path than ours, or less, and may lack its suffix."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths
        self._tables: dict[
            Callable[[str], _Parts], tuple[dict[_Parts, int], dict[_Parts, int]]
        ] = {}

    def find(self, names: Sequence[str]) -> list[int]:
        """Each one's place among the paths."""
        found = [self._find(name) for name in names]
        # Files may have been moved, which is safe to assume only of a name that is nobody else's.
        counts = Counter(_loose(name)[-1:] for name in set(names))
        for place, name in enumerate(names):
            if found[place] == ABSENT and counts[last := _loose(name)[-1:]] == 1:
                found[place] = max(ABSENT, self._table(_loose)[1].get(last, ABSENT))
        return found

    def _find(self, name: str) -> int:
        for form in (_exact, _loose):
            whole, endings = self._table(form)
            parts = form(name)
            if parts in whole or parts in endings:
                return whole[parts] if parts in whole else endings[parts]
            for start in range(1, len(parts)):
                if parts[start:] in whole:
                    return whole[parts[start:]]
        return ABSENT

    def _table(self, form: Callable[[str], _Parts]) -> tuple[dict[_Parts, int], dict[_Parts, int]]:
        if form not in self._tables:
            whole, endings = self._tables[form] = {}, {}
            for place, parts in enumerate(map(form, self._paths)):
                whole[parts] = AMBIGUOUS if parts in whole else place
                for ending in (parts[start:] for start in range(len(parts))):
                    endings[ending] = AMBIGUOUS if ending in endings else place
        return self._tables[form]


def _exact(name: str) -> _Parts:
    return tuple(part for part in re.split(r"[\\/]", text.clean(name)) if part not in ("", "."))


def _loose(name: str) -> _Parts:
    """A spreadsheet takes the zeros off a name that is a number."""
    parts = _exact(name.casefold())
    return (*parts[:-1], text.bare_code(stem(parts[-1]))) if parts else ()
