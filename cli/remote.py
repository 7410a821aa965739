"""The commands that control or monitor a running daemon through its sockets."""

import sys
from argparse import Namespace

from jjswitch.analysis.reports.text import format_queue, format_result
from jjswitch.daemon.service.state_text import format_state
from jjswitch.daemon.wire.client import Client
from jjswitch.daemon.wire.messages import ResultMessage
from jjswitch.daemon.wire.subscriber import Subscriber
from jjswitch.records.errors import DaemonTimeout, InputError
from jjswitch.records.models import Result
from jjswitch.records.toml_tables import merge_tables, parse_settings, read_tables

from . import EXIT_SUCCESS
from .output import determine_exit_status, print_json, print_output, print_result
from .progress import ProgressHandler

_STREAM_TIMEOUT_SECONDS = 10.0


def _create_client(options: Namespace) -> Client:
    return Client(options.control, key=options.key)


def run_submit_command(options: Namespace) -> int:
    if options.abort_on_interrupt and not options.wait:
        raise InputError("--abort-on-interrupt requires --wait, which is not set")
    tables = read_tables(options.file) if options.file else {}
    with _create_client(options) as client:
        job = client.submit(merge_tables(tables, parse_settings(options.set)))
        text = f"Job {job.job} is queued."
        if (state := client.status()).state == "paused":
            text += f" The daemon is paused: {state.detail}."
        if not options.wait:
            print_output(options, job, text)
            return EXIT_SUCCESS
        interrupt_target = "it" if options.abort_on_interrupt else "the waiting, but not the job"
        print(text, f"Ctrl-C ends {interrupt_target}.", file=sys.stderr)
        return print_result(
            options, client.wait(job, abort_on_interrupt=options.abort_on_interrupt)
        )


def run_status_command(options: Namespace) -> None:
    with _create_client(options) as client:
        state = client.status()
    print_output(options, state, format_state(state))


def run_queue_command(options: Namespace) -> None:
    with _create_client(options) as client:
        jobs = client.queue()
    print_output(options, jobs, format_queue(jobs))


def run_cancel_command(options: Namespace) -> None:
    with _create_client(options) as client:
        job = client.cancel(options.job)
    print_output(options, job, f"Job {job.job} is {job.state}.")


def run_pause_command(options: Namespace) -> None:
    with _create_client(options) as client:
        state = client.pause()
    print_output(options, state, format_state(state))


def run_resume_command(options: Namespace) -> None:
    with _create_client(options) as client:
        client.resume()
    print_output(options, {"ok": True}, "The daemon has resumed.")


def run_abort_command(options: Namespace) -> None:
    with _create_client(options) as client:
        run = client.abort()
    print_output(options, {"run": run}, f"Run {run} has ended." if run else "No run was under way.")


def run_shutdown_command(options: Namespace) -> None:
    with _create_client(options) as client:
        client.shutdown()
    print_output(options, {"ok": True}, "The daemon has stopped.")


def run_watch_command(options: Namespace) -> int:
    with Subscriber(options.status, options.key) as subscriber, ProgressHandler() as progress:
        result = _follow_stream(options, subscriber, progress)
    if not options.json:
        print(format_result(result))
    return determine_exit_status(result)


def _follow_stream(options: Namespace, subscriber: Subscriber, progress: ProgressHandler) -> Result:
    """Print the stream's messages, and return the first result. With --follow, never return."""
    message = subscriber.require_message(_STREAM_TIMEOUT_SECONDS)
    while True:
        if options.json:
            print_json(message)
        else:
            progress.record_state(message)
        if isinstance(message, ResultMessage):
            if not options.follow:
                return message
            if not options.json:
                progress.print_line(format_result(message), sys.stdout)
        while not (next_message := subscriber.receive_message(_STREAM_TIMEOUT_SECONDS)):
            timeout_message = (
                f"no message has arrived from {options.status} for {_STREAM_TIMEOUT_SECONDS:g} s"
            )
            if not options.follow:
                raise DaemonTimeout(
                    f"{timeout_message}. The daemon has stopped, or cannot be reached"
                )
            progress.report_stale_state(timeout_message)
        message = next_message


def run_dashboard_command(options: Namespace) -> None:
    from jjswitch.daemon.dashboard import serve_dashboard

    serve_dashboard(options.data, options.status, options.control, options.port, options.key, print)


COMMAND_HANDLERS = {
    "submit": run_submit_command,
    "status": run_status_command,
    "queue": run_queue_command,
    "cancel": run_cancel_command,
    "pause": run_pause_command,
    "resume": run_resume_command,
    "abort": run_abort_command,
    "shutdown": run_shutdown_command,
    "watch": run_watch_command,
    "dashboard": run_dashboard_command,
}
