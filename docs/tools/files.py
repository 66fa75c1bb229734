"""The files that a page of the manual tells its reader to have."""

import re


def files_in(page: str) -> dict[str, str]:
    """A block of CSV or TOML is a file if the words just before it end with its name."""
    return dict(
        re.findall(r"(?s)`([\w-]+\.(?:csv|toml))`[^`\n]*:\n\n```(?:csv|toml)\n(.*?)```", page)
    )
