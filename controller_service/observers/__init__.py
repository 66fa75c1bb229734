"""The observers, one a file."""
