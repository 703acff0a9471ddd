"""Whether the counts fit the model. Each check ends in a warning, and changes no estimate."""
