"""The parts of the server: connections, sessions, and one module for each set of services."""
