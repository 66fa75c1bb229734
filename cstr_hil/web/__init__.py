"""The HTTP door of a service."""
