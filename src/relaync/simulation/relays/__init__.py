"""One module per row of ``model.schemes.SCHEMES``."""
