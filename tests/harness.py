"""Real daemons, sockets and simulated instruments for tests and benchmarks."""

import atexit
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import tomllib
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq
from assertions import TIMEOUT_SECONDS

from jjswitch import Client, DaemonError
from jjswitch.configs import read_template
from jjswitch.daemon.config import load_config, make_config
from jjswitch.daemon.hardware.simulation import build_simulated_bench
from jjswitch.daemon.service.launch import Daemon
from jjswitch.records.account_secrets import DIRECTORY_VARIABLE
from jjswitch.records.store import Reader
from jjswitch.records.toml_tables import parse_settings
from jjswitch.sim_instruments import TcpServer

JJSWITCH_PROGRAM = [sys.executable, "-m", "jjswitch.daemon"]
PATIENCE = 60
TRUE_MIDPOINT, TRUE_WIDTH = 0.25085, 0.01284
SHORT_RUN = "stop.information=400"
ENDLESS_RUN = "stop.information=1e9"
# Over TCP the daemon's waits take real time, so tests set them to zero.
NO_WAITS = (
    "generator.settling_time=0",
    "counter.arm_time=0",
    "counter.tail_time=0",
    "recovery.first_wait=0",
)


def _isolate_secrets():
    """Keep this process and its children out of the real home directory."""
    if DIRECTORY_VARIABLE not in os.environ:
        os.environ[DIRECTORY_VARIABLE] = directory = tempfile.mkdtemp(prefix="jjswitch-secrets-")
        atexit.register(shutil.rmtree, directory, ignore_errors=True)


_isolate_secrets()


def _generate_ports():
    """Yield ports below the ephemeral range, from a separate block for each xdist worker."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 4
    while True:
        yield from (12_000 + 5000 * worker + (37 * os.getpid() + n) % 5000 for n in range(5000))


_PORTS = _generate_ports()


def find_free_port():
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def parse_strict_json(text):
    """Parse JSON, and fail on NaN and Infinity, which other parsers reject."""

    def reject_constant(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=reject_constant)


def is_right(estimate, midpoint=TRUE_MIDPOINT, width=TRUE_WIDTH, sigmas=4.5):
    estimate = estimate if isinstance(estimate, dict) else vars(estimate)
    return (
        abs(estimate["midpoint"] - midpoint) < sigmas * estimate["midpoint_error"]
        and abs(estimate["width"] - width) < sigmas * estimate["width_error"]
    )


class StreamRecorder:
    """A plain SUB socket on the daemon's stream. It keeps every message that it receives."""

    def __init__(self, endpoint):
        self.socket = zmq.Context.instance().socket(zmq.SUB)
        self.socket.linger, self.socket.rcvhwm, self.socket.reconnect_ivl = 0, 0, 10
        self.socket.subscribe(b"")
        self.socket.connect(endpoint)
        self.messages = []

    def wait_for_message(self, topic, condition=lambda message: True, **fields):
        """Return the next message on `topic` that has these `fields` and meets `condition`."""
        while True:
            assert self.socket.poll(1000 * TIMEOUT_SECONDS), f"no {topic} message with {fields}"
            message = self._receive_message()
            is_match = message["topic"] == topic and fields.items() <= message.items()
            if is_match and condition(message):
                return message

    def drain_messages(self):
        """Receive the remaining messages of a daemon that has exited."""
        while self.socket.poll(50):
            self._receive_message()

    def get_messages(self, topic):
        return [message for message in self.messages if message["topic"] == topic]

    def _receive_message(self):
        topic, payload = self.socket.recv_multipart()
        self.messages.append(parse_strict_json(payload))
        assert self.messages[-1]["topic"] == topic.decode()
        return self.messages[-1]


class DaemonHarness(ExitStack):
    """A directory with a config file and two free ports. On exit it stops what it started."""

    def __init__(self, directory, template_name="paper"):
        super().__init__()
        self.directory = Path(directory).resolve()
        self.data_directory = self.directory / "data"
        self.status_endpoint, self.control_endpoint = (
            f"tcp://127.0.0.1:{find_free_port()}" for _ in range(2)
        )
        self.config_path = self.directory / "lab.toml"
        self.settings = ["simulator.seed=1"]
        self.key = None
        self.use_template(template_name)

    def use_template(self, name):
        text = read_template(name).replace("tcp://127.0.0.1:5570", self.status_endpoint)
        self.config_path.write_text(
            text.replace("tcp://127.0.0.1:5571", self.control_endpoint), "utf-8"
        )

    def load_config(self, *settings):
        """Load the config file, with `self.settings` and then `settings` as --set options."""
        return load_config(self.config_path, [*self.settings, *settings])

    def build_arguments(self, command, *settings):
        """Return the arguments of a command that takes the config. Flags pass through unchanged."""
        options = [s if s.startswith("--") else f"--set={s}" for s in (*self.settings, *settings)]
        return [command, str(self.config_path), *options]

    def run_measurement(self, *settings, **options):
        """Measure a whole run in this process, and return its result."""
        return Daemon(self.load_config(*settings), **options).run()

    def start_thread(self, command, *settings, resume=False):
        """Start `run` or `serve` on a thread of this process. Return a future of its result."""
        entry_point, future = (
            getattr(Daemon(self.load_config(*settings), resume), command),
            Future(),
        )

        def run_daemon():
            try:
                future.set_result(entry_point())
            except BaseException as error:
                future.set_exception(error)

        def stop_daemon():
            while not future.done():
                with suppress(DaemonError), Client(self.control_endpoint, key=self.key) as client:
                    send_command(client, "shutdown")
                    while thread.is_alive() and not client.status().shutting_down:
                        thread.join(0.01)
                thread.join(5)

        thread = threading.Thread(target=run_daemon, daemon=True)
        thread.start()
        self.callback(stop_daemon)
        return future

    def spawn_process(self, *arguments, program=JJSWITCH_PROGRAM, **options):
        """Start a process. `read_stderr` returns what it writes to standard error."""
        stderr_file = self.enter_context((self.directory / "stderr.txt").open("ab"))
        options = {"stdout": subprocess.PIPE, "stderr": stderr_file, **options}
        process = subprocess.Popen([*program, *arguments], cwd=self.directory, text=True, **options)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def start_process(self, command, *settings, **options):
        return self.spawn_process(*self.build_arguments(command, *settings), **options)

    def read_stderr(self):
        return (self.directory / "stderr.txt").read_text("utf-8", "replace")

    def open_stream(self):
        stream = StreamRecorder(self.status_endpoint)
        self.callback(stream.socket.close)
        return stream

    def open_client(self, **options):
        return self.enter_context(
            Client(self.control_endpoint, self.status_endpoint, key=self.key, **options)
        )

    def open_reader(self):
        return self.enter_context(Reader(self.data_directory))

    def serve_over_tcp(self, *settings, max_clients=None):
        """Serve the simulated instruments on loopback TCP, and point the config at them."""
        keys = list(self.load_config(*settings).addresses)
        addresses = [f"{key}=TCPIP0::127.0.0.1::{find_free_port()}::SOCKET" for key in keys]
        self.settings += [*settings, *addresses, "visa.backend=py", *NO_WAITS]
        config = self.load_config()
        bench = build_simulated_bench(config, config.simulator.seed)
        self.server = self.enter_context(TcpServer(bench, max_clients=max_clients))
        return bench


def build_template_config(name, *settings):
    return make_config(tomllib.loads(read_template(name)), Path(), parse_settings(settings))


def build_patched_program(code):
    """Return a program that executes the Python `code`, and then acts as `jjswitch`."""
    main_code = "from jjswitch.cli import main; raise SystemExit(main())"
    path_code = f"import sys; sys.path.append({str(Path(__file__).parent)!r})"
    return [sys.executable, "-c", f"{path_code}\n{code}\n{main_code}"]


def codes(record):
    """Of the warnings of anything that has some, as an object or as JSON."""
    warnings = record["warnings"] if isinstance(record, dict) else record.warnings
    return [w["code"] if isinstance(w, dict) else w.code for w in warnings]


def send_command(client, command):
    """Send a control command without waiting for its effect, which no public method does."""
    return client._send_command(command)
