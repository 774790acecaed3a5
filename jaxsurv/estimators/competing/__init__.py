"""Competing risks: without a model, and with one for each cause's hazard."""
