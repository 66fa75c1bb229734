"""The parts of the blocking client that the link and the probe share."""
