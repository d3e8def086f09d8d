"""Files as people save them: compressed or not, in any common encoding."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import zlib
from typing import Any

from kermack.errors import InputError, Place

MAX_FILE_BYTES = 2**30
MAX_MODEL_BYTES = 2**26

_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1255, 1256, 932, 949)]
_CODE_PAGES += ["gb18030", "big5"]
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_FILE_BYTES) -> bytes:
    """The file's content, unpacked if it is gzip. `limit` applies after unpacking."""
    place = Place(str(path))
    try:
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = bytearray()
            while len(data) <= limit and (chunk := stream.read(2**22)):
                data += chunk
    except FileNotFoundError:
        raise InputError("no such file", "Check the name and the folder.", place) from None
    except (OSError, EOFError, ValueError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the file ({cause})", "Check the file.", place) from None
    if len(data) > limit:
        raise InputError(
            f"the file holds more than the limit of {limit // 2**20:,} MiB",
            "Check that it is the right file, or pass its content from Python.",
            place,
        )
    return bytes(data)


def decode(data: bytes, name: str = "", stated: Any = None) -> tuple[str, str | None]:
    """The text with plain line ends, and a note if its encoding had to be guessed."""
    encoding, note = _marked_encoding(data) or stated, None
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        cause = f"unknown encoding {encoding!r}"
        raise InputError(cause, 'Give one such as "cp1251".', Place(name)) from None
    except UnicodeDecodeError as error:
        lenient = data[:1_000_000].decode("utf-8", errors="replace")
        mostly_utf8 = len(re.findall("[^\0-\x7f\ufffd]", lenient)) > 3 * lenient.count("\ufffd")
        if encoding or mostly_utf8:
            raise InputError(
                f"the file is {encoding or 'UTF-8'}, but this line holds a byte that is not",
                "Retype the character, and save the file as UTF-8.",
                Place(name, data.count(b"\n", 0, error.start) + 1),
            ) from None
        encoding = _legacy_encoding(data)
        text = data.decode(encoding, errors="replace")
        note = f"{name} is not UTF-8 and was read as {encoding}, a guess: check its names."
    if "\0" in text:
        place = Place(name, text.count("\n", 0, text.index("\0")) + 1)
        raise InputError("a zero byte: this is not a text file", "Save it as UTF-8 text.", place)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff"), note


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _legacy_encoding(data: bytes) -> str:
    """Western European unless another code page reads clearly better."""
    from charset_normalizer import from_bytes

    # Western accents stand alone among plain letters; other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff ]*", data[:1_000_000]))
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
