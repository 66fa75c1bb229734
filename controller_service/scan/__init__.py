"""The scan process: read, step, write, hand over. It never waits for anything but the plant."""
