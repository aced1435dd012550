"""One module per row of ``model.schemes.SCHEMES``. Each has a function ``simulator(scenario)``."""
