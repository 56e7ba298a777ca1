"""Formulas. formulaic reads the terms, once, for a fit. A model keeps them as plain data."""
