"""Everyone meets everyone: the model's own equations."""
