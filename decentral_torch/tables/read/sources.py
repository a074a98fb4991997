"""A user's file as bytes: unpacked if it is compressed, and known by its content."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from decentral_torch import memory
from decentral_torch.checks import listing

MAX_UNPACKED = 256 << 20  # bytes
AS_OBJECTS = 30  # times a file's size, for a Python object for each cell
PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")

_DAMAGE = (OSError, EOFError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
_STREAMS = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_KINDS = {
    rb"PAR1": "Parquet",
    rb"ARROW1|FEA1": "Feather",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00": "Stata",
    rb"\xd0\xcf\x11\xe0": "Excel",
    rb"\x93NUMPY": "NumPy",
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a": "RAR",
    rb"(?s).{257}ustar(  )?\x00": "tar",
    rb"\$FL[23]@": "SPSS",
    rb"HEADER RECORD\*{7}|\x00{12}\xc2\xea\x81": "SAS",
    rb"RD[AX][23]\n|X\n\x00\x00\x00[\x02\x03]": "R data",
    rb"MATLAB \d": "MATLAB",
    rb"\x89HDF": "HDF5",
    rb"SQLite format": "SQLite",
    rb"%PDF-": "PDF",
    rb"\x80[\x02-\x05]": "Python pickle",
}


class OpenFile(NamedTuple):
    name: str  # for messages
    suffix: str  # of what was inside, in lower case
    data: bytes
    kind: str  # a format's name, or "text"

    def stream(self) -> IO[bytes]:
        return io.BytesIO(self.data)

    def refusal(self, kind: str, instead: str) -> ValueError:
        return ValueError(f"{self.name} is in the {kind} format, which is not read; {instead}")


def open_source(path: object, group: str, copies: int = AS_OBJECTS) -> OpenFile:
    """By content, since exports are often named for another format. Reading takes ``copies``."""
    file = Path(str(path)).expanduser()
    if not file.is_file():
        fault = "is a folder, not a file" if file.is_dir() else "does not exist"
        raise ValueError(f"{file} {fault}; check {group}.path")
    require_memory(file.name, file.stat().st_size, copies)
    data = file.read_bytes()
    inner = file.name
    try:
        for _ in range(3):  # such as a workbook inside a zip
            if not (unpacked := _unpacked(file.name, inner, data)):
                break
            inner, data = unpacked
        kind = _kind(file.name, data)
    except _DAMAGE as error:
        raise ValueError(f"{file.name} cannot be read ({error}); unpack or save it again") from None
    require_memory(file.name, len(data), copies)
    return OpenFile(file.name, PurePosixPath(inner).suffix.lower(), data, kind)


def is_folder(path: object) -> bool:
    return Path(str(path)).expanduser().is_dir()


def _check_unpacked(name: str, size: int) -> None:
    if size > MAX_UNPACKED:
        raise ValueError(
            f"{name} unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB; if it is "
            "meant to, give it unpacked, or as CSV"
        )


def require_memory(name: str, size: int, copies: int = AS_OBJECTS) -> None:
    memory.require(copies * size, f"reading {name}", "use fewer rows or columns")


def _unpacked(name: str, inner: str, data: bytes) -> tuple[str, bytes] | None:
    for mark, opener in _STREAMS.items():
        if re.match(mark, data):
            packed = inner.lower().endswith(PACKED_SUFFIXES)
            with opener(io.BytesIO(data)) as stream:  # type: ignore[operator]
                return inner.rpartition(".")[0] if packed else inner, _limited(name, stream)
    if _kind(name, data) != "zip":
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [n for n in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX|$)", n)]
        wanted = [each for each in names if not is_about_the_data(each)] or names
        if len(wanted) != 1:
            raise ValueError(
                f"{name} holds {listing(wanted) or 'no file'}; unpack it, and give one"
            )
        with archive.open(wanted[0]) as member:
            return wanted[0], _limited(name, member)


def is_about_the_data(name: str) -> bool:
    return PurePosixPath(name).stem.upper() in ("README", "LICENSE", "NOTES")


def _limited(name: str, stream: IO[bytes]) -> bytes:
    data = stream.read(MAX_UNPACKED + 1)
    _check_unpacked(name, len(data))
    return data


def _kind(name: str, data: bytes) -> str:
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return next((kind for mark, kind in _KINDS.items() if re.match(mark, data[:512])), "text")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile reads no more than a member declares.
        _check_unpacked(name, sum(member.file_size for member in archive.infolist()))
        names = archive.namelist()
    folders = {each.partition("/")[0] for each in names}
    kinds = {"xl": "Excel", "word": "Word", "content.xml": "OpenDocument", "format.npy": "SciPy"}
    return next((kind for part, kind in kinds.items() if part in folders), "zip")
