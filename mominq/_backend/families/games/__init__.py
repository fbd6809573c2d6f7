"""Numerics of entry games."""
