"""The one engine that searches. It knows no paper's equations, only the interfaces in `rules`."""
