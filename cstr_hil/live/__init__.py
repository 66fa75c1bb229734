"""The running services: their doors, their processes and the launcher."""
