"""Identifies the instrument at an address, before any other command is sent to it."""

import re
from collections.abc import Callable

from jjswitch.drivers.errors import BenchError, BenchFault

from .connection import VisaConnection
from .profile import Profile
from .profile_files import find_built_in_profile
from .scpi import parse_model_field

MAX_STALE_REPLIES = 8


def query_identity(
    link: VisaConnection, is_identity: Callable[[str], object] = parse_model_field
) -> str:
    """Return the reply to `*IDN?`, skipping stale replies from an earlier connection."""
    skipped_replies: list[str] = []
    try:
        reply = link.query("*IDN?")
        while not is_identity(reply):
            skipped_replies.append(reply)
            if len(skipped_replies) > MAX_STALE_REPLIES:
                raise BenchFault(f"more than {MAX_STALE_REPLIES} stale replies")
            reply = link.read()
    except BenchFault as fault:
        link.close()
        if any(skipped_replies):
            raise BenchFault(
                f"{link.name} answered *IDN? with {skipped_replies[-1][:80]!r}, which is not an "
                "identity. Check the address and the cable"
            ) from fault
        raise BenchFault(
            f"nothing answers as {link.name}. Is it switched on, connected and free of other "
            f"programs, and is the address right? ({fault.__cause__ or fault})"
        ) from fault
    return reply


def is_simulated(identity: str) -> bool:
    """Whether this is the identity of one of jjswitch's simulated instruments."""
    return re.match(r"[^,]*,[^,]*,SIM\d{7},", identity) is not None


def confirm_identity(link: VisaConnection, identity: str) -> None:
    """Query the identity again, and raise BenchFault if it differs from `identity`."""
    if link.query("*IDN?") != identity:
        link.close()
        raise BenchFault(f"{link.name} gave a garbled identity, {identity!r}")


def identify_instrument(link: VisaConnection, expected: Profile) -> tuple[str, Profile | None]:
    """Return the identity and the matching profile: the expected one, a built-in one, or None."""
    identity = query_identity(link)
    model = parse_model_field(identity) or ""
    if expected.matches(model):
        return identity, expected
    # A wrong instrument ends the run, so first rule out a corrupted reply.
    confirm_identity(link, identity)
    return identity, find_built_in_profile(model)


def build_wrong_instrument_error(
    link: VisaConnection, identity: str, detected: Profile | None, expected: Profile
) -> BenchError:
    if detected is None:
        advice = "Check the address, or write a profile for this model"
    elif detected.kind == expected.kind:
        advice = f'Set {expected.kind}.model = "{detected.name}"'
    else:
        advice = f"That is a {detected.kind}: are the addresses of generator and counter swapped?"
    return BenchError(f"{link.name} is {identity!r}, not a {expected.name}. {advice}")
