"""`circular-shift`: systematic, with coefficients that are 0 or a rotation of an L-bit symbol.

As to rank, a rotation is a power of x in GF(2)[x] / (1 + x + ... + x^L). That ring is the field GF(2^L), in which x is
any element of order L + 1. For L = 2 and 4 it lies inside GF(256).
"""

import math

import numpy as np

from relaync.coding.fields import powers
from relaync.model.codes import Code
from relaync.simulation.code_design import Design, with_originals


def design(code: Code, packets: int) -> Design:
    """A relay mixes with the same law. Sums of rotations are any element, so its header is L bits a position."""
    length, zero = code["length"], code["zero"]
    bits = max(length, 8)
    rotations = powers(bits)[:: (2**bits - 1) // (length + 1)].astype(np.uint16)

    def source(random: np.random.Generator, indices: np.ndarray) -> np.ndarray:
        shape = len(indices), packets
        rows = rotations[random.integers(length + 1, size=shape, dtype=np.uint8)] * (random.random(shape) >= zero)
        return with_originals(rows, indices)

    return Design(
        bits=bits,
        length=packets,
        goal=packets,
        source=source,
        head=packets,
        mixing=tuple(rotations.tolist()),
        zero=zero,
        header_bits=packets * math.ceil(math.log2(length + 1 + (zero > 0))),
        mixed_header_bits=packets * length,
        needed=max(packets + 2, (math.log(packets) + 3) / (1 - zero)),
    )
