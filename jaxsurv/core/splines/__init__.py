"""Hazards that are B-splines."""
