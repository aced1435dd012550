"""Who is listening to a stream, and what each of them last reported."""

import logging
from dataclasses import dataclass
from typing import Any

from relaync.transfer.messages import Report, State
from relaync.transfer.wire import Address

MAX_RECEIVERS = 256
_STUCK_PACKETS = 64


def address_text(address: Address) -> str:
    """HOST:PORT, as users write it."""
    return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"


@dataclass(frozen=True)
class Audience:
    """A list of addresses, or one multicast group in which `expect` receivers listen."""

    addresses: tuple[Address, ...]
    expect: int | None = None


@dataclass(eq=False)
class Member:
    """One listener. A place in a multicast group has no name until someone takes it."""

    name: str
    address: Address
    heard_at: float
    state: int = State.JOINING
    reason: str = ""
    report: Report | None = None
    reachable: bool = True
    recorded: bool = False  # the source knows its outcome
    restarted: bool = False
    send_error: str = ""
    unheard: int = 0  # packets sent since it last heard one
    fed_at: float = 0.0

    @property
    def ended(self) -> bool:
        """Whether it has verified the file or failed."""
        return self.state >= State.VERIFIED

    def take(self, report: Report, now: float) -> bool:
        """Adopt `report` if it is the newest. Across a restart, the serials that the two echo tell which is."""
        last = self.report
        same = last is not None and last.nonce == report.nonce
        if last and (report.number <= last.number if same else report.serial <= last.serial):
            return False
        if self.state == State.VERIFIED or not self.reachable:
            return False
        if last is None or not same or report.heard != last.heard:
            self.unheard = 0
        elif self.ended and self.unheard >= _STUCK_PACKETS:
            return False
        self.restarted |= last is not None and not same
        self.report, self.state, self.heard_at, self.send_error = report, report.state, now, ""
        self.reason = (report.reason or "failed") if report.state == State.FAILED else ""
        return True

    def check_alive(self, now: float, timeout: float) -> None:
        """Fail it if it has been silent for `timeout`, or has answered all that time without getting any data."""
        if self.unheard < _STUCK_PACKETS:
            self.fed_at = now
        if self.ended:
            return
        if now - self.heard_at >= timeout:
            silence = f"nothing from it for {timeout:g} s" if self.report else f"no answer in {timeout:g} s"
            self.fail(f"timed out: {silence}{self.send_error}")
        elif now - self.fed_at >= timeout and self.heard_at - self.fed_at > timeout / 2:
            self.fail(f"timed out: it answers, but no data has reached it for {timeout:g} s; try a lower --mtu")

    def fail(self, reason: str) -> None:
        """Give up on it."""
        self.state, self.reason = State.FAILED, reason


class Members(list[Member]):
    """One member per address or, in a multicast group, per expected receiver."""

    def __init__(self, audience: Audience, now: float) -> None:
        self.group = audience.addresses[0] if audience.expect else None
        if self.group:
            super().__init__(Member("", self.group, now) for _ in range(audience.expect or 0))
        else:
            super().__init__(Member(address_text(address), address, now) for address in audience.addresses)

    def sender_of(self, report: Report, address: Address) -> Member | None:
        """The member that `report` speaks for."""
        if not self.group:
            return self[report.member - 1] if 1 <= report.member <= len(self) else None
        for member in self:
            if member.report and member.report.nonce == report.nonce:
                return member
        return self.named(f"{address[0]} #{report.member:016x}")

    def named(self, name: str) -> Member | None:
        """The member of this name. In a group, a new name takes a free place."""
        for member in self:
            if member.name in (name, ""):
                member.name = name
                return member
        if self.group:
            logging.getLogger("relaync").warning("Warning: more receivers answer than --expect; the rest get no file.")
        return None

    def name_of(self, member: Member) -> str:
        """Its name, or which place it left empty."""
        return member.name or f"expected receiver {self.index(member) + 1} of {len(self)}"


def outcome_fields(outcomes: dict[str, str]) -> list[dict[str, Any]]:
    """Receivers' names and reasons for failing, as JSON values."""
    return [{"name": name, "ok": not reason, "error": reason or None} for name, reason in outcomes.items()]
