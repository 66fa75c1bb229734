"""A scenario's observer and law, as code for a PLC or a microcontroller."""
