"""Finding an input file, and reading it as text."""

import codecs
import math
import os
import re
from pathlib import Path

from ssio_constraints.errors import ModelError
from ssio_model.tables.refusals import access_reported, check_size
from ssio_model.tables.text import nearest, plain, quoted

# With a free choice among code pages, the guess is often wrong for a small Western file.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_PART_UTF8 = re.compile(rb"^\xef\xbb\xbf|\xc3[\x80-\xbf]")  # among cp1252, one word would get two spellings
_ADVICE = "save it as UTF-8, or give the table's `encoding`."


def find_input(path: str | os.PathLike[str], most_bytes: int) -> Path:
    found = Path(path)
    if "\0" in str(found):
        raise ModelError(f"There is no file {plain(found)}.")
    with access_reported(found, "read"):
        if not found.exists():
            close = nearest(found.name, (other.name for other in found.parent.glob("*")))
            raise ModelError(f"There is no file {plain(found)}." + (f" Did you mean {quoted(close)}?" if close else ""))
        if not found.is_file():
            raise ModelError(f"{plain(found)} is {'a folder, ' if found.is_dir() else ''}not an ordinary file.")
        check_size(plain(found.name), found.stat().st_size, most_bytes, "bytes")
    return found


def read_utf8(path: Path, encoding: str | None = None) -> bytes:
    """The file as UTF-8 with no byte-order mark and Unix line ends. A mark overrules `encoding`."""
    source = plain(path.name)
    with access_reported(path, "read"):
        data = path.read_bytes()
    if encoding or not data.isascii():
        encoding = encoding if encoding and not data.startswith(_MARKS) else _encoding_of(data)
        data = _decoded(data, encoding, source).lstrip("\ufeff").encode(errors="replace")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ModelError(f"{source} is not a text file: line {line} has a zero byte. If it is UTF-16, {_ADVICE}")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _unfenced(data.removesuffix(b"\x1a"))  # DOS programs end a file with Ctrl-Z


def _unfenced(data: bytes) -> bytes:
    """Without the lines of backticks that come with text copied from Markdown. The other lines keep their numbers."""
    opening = re.match(rb"(\n*)```\w* *(?=\n)", data)
    if not opening or not (whole := data.rstrip()).endswith(b"\n```"):
        return data
    return opening[1] + whole[opening.end() :].removesuffix(b"```")


def _encoding_of(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # Its scores for messy text would reject units such as µg/m², and can rank cp1252 above valid UTF-8.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    found = min((match.encoding for match in matches), key=_ENCODINGS.index, default="utf-8")
    return "utf-8" if found == "cp1252" and _PART_UTF8.search(data) else found


def _decoded(data: bytes, encoding: str, source: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data:
            raise ModelError(f"{source} is not a text file. If it is UTF-16, {_ADVICE}") from error
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{source}, line {line}: this is not {plain(encoding)} text; {_ADVICE}") from error
    except (LookupError, ValueError) as error:
        raise ModelError(f"There is no encoding {quoted(encoding)}. Try utf-8, utf-16, cp1252 or the like.") from error
