"""Measurements of speed and timing, each beside a baseline from the same run."""
