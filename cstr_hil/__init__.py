"""A soft-PLC controller and a hardware-in-the-loop plant for stirred-tank reactors."""
