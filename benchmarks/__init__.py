"""jaxsurv against its peers, on the same rows in one run: `python -m benchmarks --help`."""
