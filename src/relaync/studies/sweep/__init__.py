"""Sweeps: a study file in, a table and a plot out."""
