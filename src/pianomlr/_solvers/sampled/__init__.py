"""The sampled solver: inexact proximal Newton steps on a sample of the Hessian.

docs/algorithms.md gives the method and its sources. `newton.py` is the place to start.
"""
