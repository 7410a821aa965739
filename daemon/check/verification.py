"""Lists what `check` has verified about the instruments, and what it could not verify."""

from jjswitch.drivers.bench import Verification


def list_verifications(verification: Verification) -> tuple[list[str], list[str]]:
    """Return the phrases for what is verified, and those for what is not."""
    verified: list[str] = []
    unverified: list[str] = []
    for role, is_read_back in (
        ("generator", verification.is_generator_read_back),
        ("detector", verification.is_detector_read_back),
    ):
        if is_read_back:
            verified.append(f"the {role}'s settings were taken and read back")
        else:
            unverified.append(f"the {role}'s settings, which jjswitch cannot read back")
    if verification.bias_gain is None:
        unverified.append(
            "the real height of the output, since no bias was recorded. A generator that is set "
            "for a 50 Ohm load gives twice its setting: look at an oscilloscope"
        )
    else:
        verified.append(
            f"the recorded bias is {verification.bias_gain:.0%} of the requested height"
        )
    return verified, unverified
