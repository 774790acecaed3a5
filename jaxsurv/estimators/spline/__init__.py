"""The spline hazard."""
