"""Implements the commands that arrive on the daemon's control socket."""

import logging
import time

from jjswitch.daemon.config import apply_job
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.daemon.wire.control import Handler, raise_if_expired
from jjswitch.daemon.wire.messages import ControlRequest, StateMessage
from jjswitch.records.errors import InputError
from jjswitch.records.models import Job, Result

from .runner import Runner

log = logging.getLogger("jjswitch")

# Timeout for the store's write lock. It is shorter than a client's, so the client gets the error.
_LOCK_TIMEOUT_SECONDS = 1.0


def build_request_handlers(runner: Runner) -> dict[str, Handler]:
    """Return the handler of each control command, by the command's name."""
    stop_requests, store, state_publisher = (
        runner.stop_requests,
        runner.store,
        runner.state_publisher,
    )
    call_in_store_thread = runner.call_in_store_thread

    async def handle_status(_: ControlRequest) -> StateMessage:
        runner.last_status_request_time = time.monotonic()
        return state_publisher.get_state()

    async def handle_stop_command(request: ControlRequest) -> StateMessage:
        """Return the state from before the command. An abort ends the run in that state."""
        log.info("Received the command %s", request.command)
        if request.command in ("abort", "resume"):
            state_publisher.set_unstored_abort_warnings()
        state = state_publisher.get_state()
        match request.command:
            case "pause":
                stop_requests.set_request(StopKind.PAUSE, "by request")
            case "resume":
                stop_requests.clear_request(StopKind.PAUSE)
                runner.wake_event_loop()
            case "abort" if state.run and request.run in (None, state.run):
                runner.is_confirmation_pending = True
                stop_requests.set_request(StopKind.ABORT, "by request")
            case "shutdown":
                runner.is_confirmation_pending = True
                stop_requests.set_request(StopKind.SHUTDOWN, "the daemon was shut down")
        return state

    def change_queue(request: ControlRequest) -> Job:
        if request.command == "cancel":
            with store.open_transaction(_LOCK_TIMEOUT_SECONDS):
                raise_if_expired(request)
                job = store.drop_job(_require_field(request, "job"), "cancelled")
        else:
            config = apply_job(runner.config, request.spec)
            runner.hardware.validate_pulses(config)
            with store.open_transaction(_LOCK_TIMEOUT_SECONDS):
                raise_if_expired(request)
                job = store.add_job(request.id, config.name, request.spec)
        if state_publisher.get_state().state in ("idle", "paused"):
            store.checkpoint_log()
        return job

    async def handle_queue_change(request: ControlRequest) -> Job:
        job = await call_in_store_thread(change_queue, request)
        log.info("Job %d is %s", job.job, job.state)
        await runner.count_queued_jobs()
        runner.wake_event_loop()
        return job

    async def handle_queue(_: ControlRequest) -> list[Job]:
        return await call_in_store_thread(store.read_queue)

    async def handle_job(request: ControlRequest) -> Job:
        return await call_in_store_thread(store.read_job, _require_field(request, "job"))

    async def handle_result(request: ControlRequest) -> Result:
        return await call_in_store_thread(store.read_result, _require_field(request, "run"))

    return {
        **dict.fromkeys(("pause", "resume", "abort", "shutdown"), handle_stop_command),
        **dict.fromkeys(("submit", "cancel"), handle_queue_change),
        "status": handle_status,
        "queue": handle_queue,
        "job": handle_job,
        "result": handle_result,
    }


def _require_field(request: ControlRequest, field: str) -> int:
    if (number := getattr(request, field)) is None:
        raise InputError(f"{request.command} needs the field {field}")
    return int(number)
