"""The switching function of the sliding-mode methods."""


def smooth_sign(value: float, boundary_layer: float) -> float:
    """value / (|value| + boundary_layer), which is the sign function for a layer of 0."""
    return value / (abs(value) + boundary_layer) if value else 0.0
