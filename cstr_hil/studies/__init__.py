"""Offline studies: comparisons, designs and robustness sweeps, and their reports."""
