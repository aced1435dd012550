"""Monte Carlo estimates: random streams, one kernel per kind of relay, and the batch runner."""
