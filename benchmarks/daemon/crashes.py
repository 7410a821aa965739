"""200 kills at random moments: of a daemon in maps, ramps, holds and curves, and of a meter."""

import random
from tempfile import TemporaryDirectory

from harness import DaemonHarness
from kills import kill_daemons, kill_meters

_REPORT_TEMPLATE = (
    "{published} bursts published, {lost} lost, {doubled} stored twice; "
    "{ramps} ramps stored, {wrong_heights} bursts of them wrong or stored twice; "
    "{wrong} of {points} points wrong; highest level {highest:g} V, at rest {resting:g} V"
)


def main(daemon_kill_count: int = 150, meter_kill_count: int = 50) -> None:
    with TemporaryDirectory() as directory, DaemonHarness(directory) as lab:
        report = kill_daemons(lab, daemon_kill_count, random.Random(2))
    jobs_template = "{completed} of {jobs} jobs completed, after {resumed} resumptions"
    print(
        f"{daemon_kill_count} daemons: {_REPORT_TEMPLATE}; {jobs_template}".format(**report),
        flush=True,
    )
    with TemporaryDirectory() as directory, DaemonHarness(directory) as lab:
        print(
            f"{meter_kill_count} meters: {_REPORT_TEMPLATE}".format(
                **kill_meters(lab, meter_kill_count, random.Random(3))
            )
        )
