"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.utils.console import log

MAX_BYTES = 512 * 2**20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, code_page: str | None = None, most_bytes: int = MAX_BYTES) -> str:
    """Decodes a file. `code_page` applies only to one that is not Unicode."""
    try:
        if path.stat().st_size > most_bytes:
            limit = f"the limit of {most_bytes >> 20} MiB"
            raise UserError(f"{path} is over {limit}. Is it the right file?")
        raw = path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        text = _decode(raw, path, code_page)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{path}, line {line}, is not valid {error.encoding} text. Save it as UTF-8"
            " or, for a manifest in another code page, set input.encoding."
        ) from None
    if "\0" in text:
        raise UserError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes, path: Path, code_page: str | None) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    start = raw[:512]
    if start.count(0) > len(start) / 4:
        return raw.decode(
            "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        )
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        if code_page is None:
            if not raw.decode("utf-8", "ignore").isascii():
                raise  # mostly UTF-8, with a stray byte: a code page would garble the rest
            log.warning(
                "%s is not UTF-8 and was read as Windows-1252. If accents look wrong, save it as "
                "UTF-8 or, for a manifest, set input.encoding.",
                path,
            )
        return raw.decode(code_page or "cp1252")
