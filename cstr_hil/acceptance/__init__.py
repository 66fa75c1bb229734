"""Acceptance tests: a scenario's expectations, judged on our controller or on any PLC."""
