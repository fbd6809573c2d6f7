"""Methods of inference. Each sees only a moment problem."""
