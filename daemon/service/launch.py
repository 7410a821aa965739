"""Starts the daemon's event loop, and holds its ports and data directory while the loop runs."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import TypeVar

import scipy.optimize  # noqa: F401 - imported early, so that it does not add to instrument time
import wakepy

from jjswitch.daemon.config import Config
from jjswitch.daemon.hardware.hardware import build_hardware
from jjswitch.daemon.hardware.instrument_locks import lock_instruments
from jjswitch.daemon.hardware.stop_requests import StopKind, StopRequests
from jjswitch.daemon.wire.control import ControlServer
from jjswitch.daemon.wire.messages import PublishedMessage
from jjswitch.daemon.wire.publisher import Publisher
from jjswitch.daemon.wire.sockets import bind_sockets
from jjswitch.drivers import Bench
from jjswitch.records.models import Result
from jjswitch.records.store import Store

from .logs import configure_logging
from .notify import Notifier
from .request_handlers import build_request_handlers
from .runner import Runner
from .scheduling import Scheduler
from .signals import handle_stop_signals, is_main_thread
from .state_publisher import StatePublisher
from .windows_events import handle_termination_events

log = logging.getLogger("jjswitch")

Value = TypeVar("Value")


@dataclass
class Daemon:
    """A daemon's settings, and its entry points `run`, `serve` and `run_event_loop`."""

    config: Config
    resume: bool = False
    debug: bool = False
    console: logging.Handler = field(default_factory=logging.NullHandler)
    on_message: Callable[[PublishedMessage], None] = lambda message: None
    """Called with each published message. It must not block."""
    resumed_run: int | None = None
    """With `resume`, the number of the run to continue. None selects the latest run."""
    bench: Bench | None = None
    """Replaces the config's generator and counter."""
    generator: object = None
    """The object that the config's `generator.python` describes, if it exists already."""
    has_received_signal: bool = field(default=False, init=False)
    """Whether a stop signal or a Windows termination event has been received."""
    alarm: str = field(default="", init=False)
    """After the exit, why the generator's output could not be confirmed off, or else ""."""

    def run(self) -> Result:
        """Run the config's own measurement, and return its result."""
        return self.run_event_loop(lambda runner: self._create_scheduler(runner).run_once())

    def serve(self) -> bool:
        """Run queued jobs until a shutdown. Return whether the output is confirmed off."""
        self.run_event_loop(
            lambda runner: self._create_scheduler(runner).serve_queue(), linger=True
        )
        return not self.alarm

    def run_event_loop(
        self, work: Callable[[Runner], Awaitable[Value]], *, linger: bool = False
    ) -> Value:
        """Run `work` in a new event loop, and turn the output off however it exits.

        With `linger`, the sockets stay open briefly, so that clients can read the final state.
        """
        self.config.validate_addresses()
        # The default event loop of Windows cannot poll a ZeroMQ socket.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as event_loop:
            return event_loop.run(self._run_with_resources(work, linger))

    def _create_scheduler(self, runner: Runner) -> Scheduler:
        return Scheduler(runner, resume=self.resume, run=self.resumed_run)

    async def _run_with_resources(
        self, work: Callable[[Runner], Awaitable[Value]], linger: bool
    ) -> Value:
        with ExitStack() as stack:
            runner, stop_requests = None, StopRequests()
            loop = asyncio.get_running_loop()

            def request_shutdown(signal_name: str) -> None:
                is_first_signal, self.has_received_signal = not self.has_received_signal, True
                stop_requests.set_request(StopKind.SHUTDOWN, f"stopped by {signal_name}")
                if runner is None and is_main_thread():  # No instrument has been contacted yet.
                    raise KeyboardInterrupt
                if is_first_signal:
                    loop.call_soon_threadsafe(log.warning, f"{signal_name}: turning the output off")

            stack.enter_context(handle_termination_events(request_shutdown))
            if is_main_thread():  # A meter handles signals itself.
                stack.enter_context(handle_stop_signals(request_shutdown))
            runner, control_server = self._acquire_resources(stack, stop_requests)
            tasks = [
                asyncio.create_task(coroutine)
                for coroutine in (
                    runner.state_publisher.publish_heartbeats(),
                    control_server.serve_requests(),
                )
            ]
            for task in tasks:
                task.add_done_callback(
                    lambda done_task: _shut_down_on_task_failure(done_task, runner)
                )
            try:
                return await work(runner)
            finally:
                await runner.shut_down(linger=linger)
                self.alarm = runner.hardware.output.alarm
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    def _acquire_resources(
        self, stack: ExitStack, stop_requests: StopRequests
    ) -> tuple[Runner, ControlServer]:
        """Lock the ports and data directory first, so a second daemon contacts no instrument."""
        config = self.config
        sockets = stack.enter_context(bind_sockets(config))
        store = stack.enter_context(Store(config.data_directory, stop_requests.is_urgent))
        stack.enter_context(
            configure_logging(
                config.data_directory,
                self.console,
                debug=self.debug,
                config_tables=config.to_tables(),
            )
        )
        stack.enter_context(wakepy.keep.running(on_fail="pass"))
        state_publisher = stack.enter_context(
            closing(StatePublisher(Publisher(sockets.status), self.on_message))
        )
        notifier = stack.enter_context(
            closing(Notifier(config.daemon.notify, config.config_directory))
        )
        stack.enter_context(lock_instruments(config))
        hardware = stack.enter_context(
            closing(build_hardware(config, self.bench, stop_requests, self.generator))
        )
        runner = stack.enter_context(
            closing(Runner(config, hardware, store, state_publisher, notifier))
        )
        log.info(
            "Stream on %s, control on %s, data in %s", *sockets.endpoints, store.data_directory
        )
        return runner, ControlServer(sockets, build_request_handlers(runner))


def _shut_down_on_task_failure(task: asyncio.Task[None], runner: Runner) -> None:
    """Request a shutdown if `task` failed: an uncontrollable daemon must not fire pulses."""
    if not task.cancelled():
        log.critical("The daemon's sockets failed", exc_info=task.exception())
        runner.stop_requests.set_request(
            StopKind.SHUTDOWN, f"the daemon's sockets failed: {task.exception()!r}"
        )
