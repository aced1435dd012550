"""The fast simulator for perfect codes: 512 trials at once, each one bit of a `Wide` mask."""
