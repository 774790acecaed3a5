"""Figures, from plain records and arrays. Matplotlib is loaded when the first one is drawn."""
