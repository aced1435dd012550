"""`telescopic`: each position draws from its own subfield of GF(256), the small ones first."""

import numpy as np

from relaync.coding.fields import powers
from relaync.model.codes import Code
from relaync.simulation.code_design import XOR, Design, uniform


def design(code: Code, packets: int) -> Design:
    """The options count the last positions that use each larger field. The relay XORs, which keeps the subfields."""
    bits = np.repeat([1, 2, 4, 8], [packets, code["gf4"], code["gf16"], code["gf256"]])[-packets:]
    subfields = np.zeros((9, 256), np.uint8)
    for degree in 1, 2, 4, 8:
        subfields[degree, 1 : 2**degree] = powers(8)[:: 255 // (2**degree - 1)]
    return Design(
        bits=8,
        length=packets,
        goal=packets,
        source=lambda random, indices: subfields[bits, uniform(random, (len(indices), packets), bits)],
        mixing=XOR,
        header_bits=int(bits.sum()),
        needed=packets + 6,
    )
