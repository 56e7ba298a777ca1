"""The figures of docs/serving.md."""
