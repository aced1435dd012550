"""Questions that combine methods: delays, the paper's figures, plans, sweeps, fits and their plots."""
