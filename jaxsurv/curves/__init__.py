"""From estimates to curves, and their quantiles, means and forecasts."""
