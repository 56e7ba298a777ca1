"""The figures of docs/summary.md."""
