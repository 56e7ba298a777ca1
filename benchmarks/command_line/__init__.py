"""The figures of docs/command-line.md."""
