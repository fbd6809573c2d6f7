"""Bounds on treatment effects."""
