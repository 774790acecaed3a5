"""What every fit shares: prediction, bands, draws, forecasts and summaries."""
