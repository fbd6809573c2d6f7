"""Inference on arrays. Nothing here knows of labels, data frames or the rest of the package."""
