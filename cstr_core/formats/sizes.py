"""Sizes of files, written with a unit, such as "500 MB"."""

import re
from typing import Annotated

from pydantic import BeforeValidator, PlainSerializer

from cstr_core.errors import quoted

_BYTES_PER_UNIT = {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12}
_BYTES_PER_UNIT |= {"kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}
# A comma before three digits may mark decimals or thousands, so it is refused.
_NUMBER_AND_UNIT = re.compile(r"(\d{1,15}(?:\.\d{1,15}|,\d{1,2})?)\s*([a-z]+)")
_SMALLEST = 10_000


def parse_size(text: object) -> int:
    """Bytes in `text`. Raises ValueError with the cause."""
    match = _NUMBER_AND_UNIT.fullmatch(str(text).strip().lower())
    if match is None or match[2] not in _BYTES_PER_UNIT:
        raise ValueError(f'{quoted(text)} is not a size; write it like "500 MB" or "1.5 GB"')
    size = round(float(match[1].replace(",", ".")) * _BYTES_PER_UNIT[match[2]])
    if size < _SMALLEST:
        raise ValueError(f"{quoted(text)} is less than the least size of {_SMALLEST // 1000} kB")
    return size


# Text with a unit in a file, bytes in the program.
Size = Annotated[int, BeforeValidator(parse_size), PlainSerializer(lambda size: f"{size / 1e3} kB")]
