"""Formulas, bounds and exact chains. Nothing here is random."""
