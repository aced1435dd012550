"""The table of relay schemes. Each row is simulated by the module of the same name in ``simulation/relays``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """What a relay does, and which options have a meaning for it."""

    name: str
    summary: str


SCHEMES = {
    scheme.name: scheme
    for scheme in [
        Scheme("forward", "passes on this slot's arrival, else is silent"),
        Scheme("fbpf", "broadcasts the stored packet that it has sent the fewest times"),
        Scheme("recode", "broadcasts a random combination of its buffer in every slot"),
    ]
}

PAPER_SCHEMES = ("forward", "fbpf", "recode")
