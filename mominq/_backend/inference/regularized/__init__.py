"""The regularized support function of Gafarov (2023)."""
