"""The control block: all of a loop that is not its algorithm."""
