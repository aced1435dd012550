"""Options that mean the same in every command."""

from typing import Annotated

from typer import Option

from relaync.model.schemes import SCHEMES

Uplink = Annotated[str, Option(metavar="LINKS", help="The link from source to relay: 0.75, 75% or loss=25%.")]
Receivers = Annotated[str, Option(metavar="LINKS", help="The links from relay to receivers: 10x0.75, or 5x0.9,0.6.")]
Schemes = Annotated[
    list[str] | None,
    Option("--scheme", metavar="NAME", help=f"{', '.join(SCHEMES)}. Repeat it to compare."),
]
Method = Annotated[
    str,
    Option(metavar="NAME", help="auto takes the best that is quick; exact refuses rather than fall back; simulate."),
]
Trials = Annotated[int | None, Option(metavar="N", help="Trials to run. [default: 100000, or fewer if they are slow]")]
Seed = Annotated[int | None, Option(metavar="N", help="Makes a run repeatable. [default: drawn, and reported]")]
Workers = Annotated[int | None, Option(metavar="N", help="Threads; they never change a result. [default: all cores]")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
