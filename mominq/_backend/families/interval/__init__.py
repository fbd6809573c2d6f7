"""Regression and IV with an outcome in an interval."""
