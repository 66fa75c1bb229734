"""The package takes its version from here, so a copy that is not installed knows it too."""

RELEASE = "0.3.0"
