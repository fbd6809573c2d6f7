"""Bounding functions, estimated by regression."""
