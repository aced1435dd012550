"""File delivery: a wire format, three state machines without I/O, and one thin layer of UDP under them."""
