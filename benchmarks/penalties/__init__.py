"""The figures of docs/penalties.md."""
