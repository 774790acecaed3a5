"""Several states, and the transitions between them."""
