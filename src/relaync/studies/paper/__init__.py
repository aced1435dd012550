"""Section IV of the paper, computed afresh."""
