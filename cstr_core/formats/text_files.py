"""Reading small text files as people really save them."""

import codecs
import re
from pathlib import Path
from typing import Any

from cstr_core.errors import UserError, quoted
from cstr_core.formats.toml_limits import parse_toml

MAX_FILE_BYTES = 256 * 1024

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show; UTF-8 where they show none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = head[0:200:2].count(0), head[1:200:2].count(0)
    if max(even_zeros, odd_zeros) > len(head[:200]) // 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """The file's text with plain newlines."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise UserError(f"{path} is larger than the limit of {max_bytes // 1024} KiB")
    try:
        text = data.decode(detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{path}, line {line}: byte 0x{data[error.start]:02X} is not valid in this "
            "file's encoding; save the file as UTF-8"
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, or a UserError that shows the line at fault."""
    text = read_text(path)
    try:
        return parse_toml(text)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    except ValueError as error:
        raise UserError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, error: str) -> str:
    position = re.search(r"at line (\d+)", error)
    if position is None:
        return ""
    line = text.split("\n")[int(position[1]) - 1][:400]
    hints = (
        (r"=\s*[+-]?\d+,\d", "write decimals with a point"),
        ("[“”„‘’]", "use straight quotes"),
        ("[\u00a0\u200b\u202f\u3000]", "replace the non-breaking or invisible space"),
        ("[−–]", "use a plain minus sign"),
        (r"=\s*[\d.]+\s*(ms|s|min|h|d)\b", "put the duration in quotes"),
        (r'"[^"]*\\', "write a path with / or in single quotes"),
    )
    advice = next((f"; {advice}" for pattern, advice in hints if re.search(pattern, line)), "")
    return f" in {quoted(line.strip())}{advice}"
