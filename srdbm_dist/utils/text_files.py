"""Reading users' text files in whichever encoding an editor or a spreadsheet saved them."""

import codecs
from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.utils.console import log

MAX_BYTES = 512 * 2**20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, code_page: str | None = None, most_bytes: int = MAX_BYTES) -> str:
    """Read a text file, detecting its encoding and normalising its line endings.

    UTF-8, UTF-16 and UTF-32 are detected. A byte order mark and a DOS end-of-file mark are removed.

    Args:
        path: The file to read.
        code_page: The encoding to use if the file is not Unicode. By default such a file is read
            as Windows-1252, with a warning.
        most_bytes: The largest file size to accept.

    Raises:
        UserError: If the file is unreadable, too large, binary, or invalid in its encoding.
    """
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
    """Decode bytes by their byte order mark, or else as UTF-16, UTF-8 or a legacy code page.

    UTF-16 without a mark is recognised by its many zero bytes.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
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
                raise  # the file is UTF-8 with a stray byte, and a code page would garble the rest
            log.warning(
                "%s is not UTF-8 and was read as Windows-1252. If accents look wrong, save it as "
                "UTF-8 or, for a manifest, set input.encoding.",
                path,
            )
        return raw.decode(code_page or "cp1252")
