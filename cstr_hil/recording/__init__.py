"""Recording a live run, replaying it, and running an observer over a plant log."""
