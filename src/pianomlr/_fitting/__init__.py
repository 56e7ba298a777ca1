"""Checked options and data in, one record of a fit out."""
