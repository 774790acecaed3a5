"""Models of several states."""
