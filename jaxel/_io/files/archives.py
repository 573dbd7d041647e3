"""The bytes of a file, unpacked if need be, within the limit on size."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from .words import plain_name

MAX_FILE_BYTES = 2**28
_PIECE = 2**20
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|read_?me|licen[cs]e)|/$|\.(pdf|html?|md|docx?)$", re.I)


def _too_large(verb: str) -> ValueError:
    limit = f"the limit of {MAX_FILE_BYTES >> 20} MiB"
    return ValueError(f"the file {verb} over {limit}; keep only the columns in use")


def content_of(file: str | os.PathLike, member: str | None) -> bytes:
    """The bytes of a file, unpacked if it is compressed or in an archive."""
    try:
        if file == "-":
            content = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(os.fspath(file), "rb") as stream:
                if os.fstat(stream.fileno()).st_size > MAX_FILE_BYTES:
                    raise _too_large("is")
                content = b"".join(_pieces(stream, "is"))
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}; check the path") from None
    if len(content) > MAX_FILE_BYTES:
        raise _too_large("is")
    try:
        content = _unpacked(_from_zip(content, member))
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(
            f"the file is not a readable archive or workbook ({error}); download it again"
        ) from None
    if not content.strip():
        raise ValueError("the file is empty")
    if content[257:262] == b"ustar":
        raise ValueError("the file is a tar archive; unpack it first")
    return content


def _pieces(stream: Any, verb: str) -> Any:
    size = 0
    while piece := stream.read(_PIECE):
        if (size := size + len(piece)) > MAX_FILE_BYTES:
            raise _too_large(verb)
        yield piece


def _unpacked(content: bytes) -> bytes:
    for signature, opened in _STREAMS.items():
        if re.match(signature, content):
            for _ in _pieces(opened(io.BytesIO(content)), "unpacks to"):
                pass  # measured before any of it is kept, as a stream does not state its size
            return opened(io.BytesIO(content)).read()
    return content


def _from_zip(content: bytes, member: str | None) -> bytes:
    if not content.startswith(b"PK\x03\x04"):
        if member is not None:
            raise ValueError("--member is for zip archives, and this file is not one")
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook
            return content
        if member is None:
            chosen = [name for name in names if not _NOT_DATA.search(name)]
        else:
            chosen = [
                n for n in names if plain_name(member) in map(plain_name, (n, n.split("/")[-1]))
            ]
        if len(chosen) != 1:
            raise ValueError(
                f"choose a file in the archive with --member: {', '.join(chosen or names)}"
            )
        if archive.getinfo(chosen[0]).file_size > MAX_FILE_BYTES:
            raise _too_large("unpacks to")
        with archive.open(chosen[0]) as stream:
            content = b"".join(_pieces(stream, "unpacks to"))
    return content
