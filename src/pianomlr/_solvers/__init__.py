"""The algorithms. `registry` lists them by name."""
