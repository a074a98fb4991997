"""YAML as people type and mail it. Every value stays text, so that `no` and `01` are kept."""

import codecs
import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from decentral_torch.checks import explain

_SPACES = re.compile("[\t\xa0\u2007\u202f\u3000]")
# Only where they stand for YAML's own quotes.
_CURLY = re.compile(r"(?m)(^ *|[:,\[{-] *)[“„‘]([^“”\n\"]*?)[”“’](?= *([:,\]}#]|$))")


def read(path: Path, what: str) -> dict[str, Any]:
    """Its top-level keys. One that is given twice, at any depth, is an error."""
    import yaml

    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ValueError(f"{what} {path} cannot be read ({error.strerror})") from None
    try:
        root = composed(raw)
        found = _plain(root) if root else {}
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        fault = explain(error).replace('in "<unicode string>", ', "at ")
        raise ValueError(f"{what} {path} is not valid YAML: {fault[:300]}") from None
    if not isinstance(found, dict):
        raise ValueError(f"{what} {path} must have lines of the form `key: value`")
    return found


def composed(raw: bytes, mended: Callable[[str], str] = str) -> Any:
    """As nodes. A tab among spaces is as wide as makes sense."""
    import yaml

    for tab in (4, 2, 8):
        with contextlib.suppress(yaml.YAMLError):
            return yaml.compose(mended(_tidied(raw, tab)), yaml.BaseLoader)
    return yaml.compose(mended(_tidied(raw, 4)), yaml.BaseLoader)


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def _tidied(raw: bytes, tab: int) -> str:
    """Without the tabs, odd spaces and curly quotes that editors and mail put in."""
    text = _decoded(raw)
    lines = (re.sub(r"^\s+", lambda m: m[0].expandtabs(tab), line) for line in text.splitlines())
    lines = ("" if line.startswith("```") else line for line in lines)  # pasted from a page
    return _CURLY.sub(r'\1"\2"', _SPACES.sub(" ", "\n".join(lines)).replace("\u200b", ""))


def _plain(node: Any) -> Any:
    if node.id == "scalar":
        return node.value
    if node.id == "sequence":
        return list(map(_plain, node.value))
    found: dict[str, Any] = {}
    for key, value in node.value:
        if (name := str(_plain(key))) in found:
            raise ValueError(f"{name!r} is given a second time on line {key.start_mark.line + 1}")
        found[name] = _plain(value)
    return found
