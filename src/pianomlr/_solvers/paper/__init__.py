"""The paper's algorithm and its rivals."""
