"""The numerics of one family of models each."""
