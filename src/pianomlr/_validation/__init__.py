"""From users' input to checked values and arrays."""
