"""`fulcrum`: XORs of the P originals and of r expansion packets, which are random GF(256) combinations of them."""

from relaync.model.codes import Code
from relaync.simulation.code_design import XOR, Design, uniform


def design(code: Code, packets: int) -> Design:
    """The outer decoder needs rank P over GF(256), and the inner one rank P + r over GF(2)."""
    expansion = code["expansion"]
    length = packets + expansion
    is_outer = expansion > 0 and not ("decoder" in code.family.options and code["decoder"] == "inner")
    return Design(
        bits=8 if is_outer else 1,
        length=length,
        goal=packets if is_outer else length,
        source=lambda random, indices: uniform(random, (len(indices), length), 1),
        mixing=XOR,
        outer=(lambda random, trials: uniform(random, (trials, expansion, packets), 8)) if is_outer else None,
        header_bits=length,
        needed=length + 6,
    )
