"""Curves, and what can be asked of them: quantiles, means and forecasts."""
