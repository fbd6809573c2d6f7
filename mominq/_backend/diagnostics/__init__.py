"""What a sample says about whether the theory applies to it. Each check serves every model."""
