"""Moment problems: what a model hands to a method."""
