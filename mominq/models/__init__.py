"""Models: each describes its moments, and nothing else. They are exported from `mominq`."""
