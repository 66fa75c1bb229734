"""The optimisation inside the predictive law."""
