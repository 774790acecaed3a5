"""Formula in, fit out: a module or a folder for each method."""
