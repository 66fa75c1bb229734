"""From logs to a model's parameters."""
