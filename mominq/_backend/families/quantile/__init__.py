"""Quantile regression of a bracketed outcome."""
