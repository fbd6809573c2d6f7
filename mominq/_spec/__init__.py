"""Targets and restrictions as users state them, turned into arrays."""
