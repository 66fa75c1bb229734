"""The plant: a reactor model with its instruments, run against the clock."""
