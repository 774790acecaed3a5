"""The engine: from a sample and a regression to its optimum."""
