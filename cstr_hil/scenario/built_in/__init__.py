"""The built-in scenarios. Each is an ordinary scenario file, and a suite is a folder of them."""

from pathlib import Path

_FILES = sorted(Path(__file__).parent.glob("*.toml"), key=lambda path: path.stem)
BUILT_IN_SCENARIOS = {path.stem: path for path in _FILES}
BUILT_IN_SUITES = {path.name: path for path in Path(__file__).parent.glob("*-suite")}
