"""Adds the packages that make cstr-hil faster to its dependencies, where they can be installed.

A requirement's marker cannot say this. It sees no difference between glibc and musl, and it gives
the kernel's machine, which is aarch64 under a 32-bit Raspberry Pi OS too.
"""

import platform
import sys
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface


class Accelerators(MetadataHookInterface):
    """Asks the Python that builds the package, which for `pip install .` is the one to run it."""

    def update(self, metadata: dict[str, Any]) -> None:
        is_musl = sys.platform == "linux" and platform.libc_ver()[0] != "glibc"
        if sys.maxsize > 2**32 and not is_musl:
            metadata["dependencies"] = [*metadata["dependencies"], *self.config["accelerators"]]
