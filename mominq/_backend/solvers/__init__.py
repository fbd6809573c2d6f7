"""Numerical solvers. They know nothing of statistics."""
