"""The figures of docs/algorithms.md."""
