"""The default solver for convex problems."""
