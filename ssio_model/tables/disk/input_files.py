"""Finding an input file, and working out how its text is encoded."""

import codecs
import os
import re
from pathlib import Path

from ssio_constraints.errors import ModelError
from ssio_model.tables.refusals import access_reported, check_size
from ssio_model.tables.text import hint, nearest, plain, quoted

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
# Larger samples guess the encoding better, and take longer.
_SAMPLE_BYTES = 10_000_000
_SAMPLE_LINES = 500  # of those that aren't ASCII
_UTF16_SAMPLE_BYTES = 4096
# UTF-16 without a mark has many zero bytes, nearly all on one side of their pairs. Binary files have them on both.
_UTF16_ZERO_SHARE = 1 / 8
_UTF16_ZERO_IMBALANCE = 4
_SHORTEST_TELLING_WORD = 4  # letters; shorter ones look right in any alphabet
_CONTEXT = 20  # characters shown on each side of a guessed one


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


def read_utf8(path: Path, encoding: str | None = None) -> tuple[bytes, list[str]]:
    """The file as UTF-8 with no byte-order mark and Unix line ends, and a warning if the encoding was a guess."""
    source = plain(path.name)
    with access_reported(path, "read"):
        data = path.read_bytes()
    warnings = []
    if encoding or not data.isascii() or b"\0" in data:
        known = _marked_encoding(data) or encoding or _evident_encoding(data)
        if known:
            text = _decoded(data, known, source)
        else:
            text, warning = _mended_utf8(data, source) or _guessed_text(data, source)
            warnings.append(warning)
        data = text.lstrip("\ufeff").encode(errors="replace")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ModelError(f"{source} is not a text file: line {line} has a zero byte.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return _unfenced(data.removesuffix(b"\x1a")), warnings  # DOS programs end a file with Ctrl-Z


def _unfenced(data: bytes) -> bytes:
    """Without the lines of backticks that come with text copied from Markdown. The other lines keep their numbers."""
    opening = re.match(rb"(\n*)```\w* *(?=\n)", data)
    if not opening or not (whole := data.rstrip()).endswith(b"\n```"):
        return data
    return opening[1] + whole[opening.end() :].removesuffix(b"```")


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _evident_encoding(data: bytes) -> str | None:
    start = data[:_UTF16_SAMPLE_BYTES]
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > max(_UTF16_ZERO_SHARE * len(start), _UTF16_ZERO_IMBALANCE * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8" if b"\0" in data or _decodes(data, "utf-8") else None


def _mended_utf8(data: bytes, source: str) -> tuple[str, str] | None:
    """For UTF-8 into which a little text in a code page was pasted. Read as a code page, the rest would be garbled."""
    text = data.decode(errors="surrogateescape")
    start = "".join(re.findall(r"[^\x00-\x7f]+", text[:_SAMPLE_BYTES]))
    if 2 * len(_STRAY_BYTE.findall(start)) > len(start):
        return None
    line = text.count("\n", 0, next(_STRAY_BYTE.finditer(text)).start()) + 1
    text = _STRAY_BYTE.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
    return text, f"{source} is UTF-8, but line {line} has bytes that aren't. Such bytes were read as cp1252."


def _guessed_text(data: bytes, source: str) -> tuple[str, str]:
    encoding = _likeliest_code_page(data)
    text = _decoded(data, encoding, source)
    return text, _guess_warning(text, encoding, source)


def _likeliest_code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii()][:_SAMPLE_LINES])
    # Accents stand alone or in pairs among ASCII letters; other scripts fill whole words.
    in_long_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    is_latin = 2 * in_long_runs <= len(re.findall(rb"[\x80-\xff]", sample))
    pages = [page for page in (_LATIN_PAGES if is_latin else _OTHER_PAGES) if _decodes(data, page)]
    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][@-~\x80-\xff]*", sample))
    pages = [page for page in pages if _gives_words(words, page)] or pages
    matches = list(from_bytes(words, cp_isolation=pages, threshold=1.0)) if pages else []
    if not matches:
        return "cp1252" if _decodes(data, "cp1252") else "latin-1"
    # A few words can't tell one Latin page from another, so the commonest stands unless it gives nonsense.
    if any("cp1252" in match.could_be_from_charset and match.chaos <= matches[0].chaos for match in matches):
        return "cp1252"
    return matches[0].encoding


def _gives_words(words: bytes, encoding: str) -> bool:
    """A wrong alphabet puts symbols and capitals inside words, which shows in less text than statistics need."""
    longer = [word for word in words.decode(encoding, "replace").split() if len(word) >= _SHORTEST_TELLING_WORD]
    return bool(longer) and all(word.isalpha() and (word.islower() or word.istitle()) for word in longer)


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _decoded(data: bytes, encoding: str, source: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data and encoding == "utf-8":
            raise ModelError(f"{source} is not a text file.") from error
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{source}, line {line}: this is not {plain(encoding)} text. Save it as UTF-8.") from error
    except (LookupError, ValueError) as error:
        raise ModelError(f"There is no encoding {quoted(encoding)}. Try utf-8, utf-16, cp1252 or the like.") from error


def _guess_warning(text: str, encoding: str, source: str) -> str:
    first = re.search(r"[^\x00-\x7f]", text)
    position = first.start() if first else 0
    line = text.count("\n", 0, position) + 1
    word = re.split(r"[\n\r\t,;]", text[max(0, position - _CONTEXT) : position])[-1]
    word += re.split(r"[\n\r\t,;]", text[position : position + _CONTEXT])[0]
    return (
        f"{source} is not UTF-8, so it was read as {encoding}: line {line} has {quoted(word)}. "
        f"If that is wrong, save it as UTF-8 or write {hint('encoding: cp1250')}, with your code page."
    )
