"""Fits that can be shared: they predict with limits, and hold no rows."""
