"""The loop block: modes, limits, alarms and safe failure round any law. No I/O and no clock."""
