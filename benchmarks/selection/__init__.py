"""The figures of docs/selection-benchmarks.md."""
