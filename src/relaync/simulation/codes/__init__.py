"""One module per row of ``model.codes.CODES``. Each has a function ``design(code, packets)``."""
