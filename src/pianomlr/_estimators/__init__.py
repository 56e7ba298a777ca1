"""The public classes and functions: they check input, pose a problem and present its solution."""
