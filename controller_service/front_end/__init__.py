"""The front end: everything about a controller that must stay off the scan."""
