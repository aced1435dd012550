"""Simulation of one trial at a time, on real coefficient vectors."""
