"""Stute's AFT regression."""
