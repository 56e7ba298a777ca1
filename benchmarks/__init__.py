"""Benchmarks of pianomlr. Run each as ``python -m benchmarks.PAGE.NAME``."""
