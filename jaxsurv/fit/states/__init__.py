"""Transitions that are fitted together."""
