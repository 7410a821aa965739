"""Selects and executes runs: one for the command `run`, and the queued jobs for `serve`."""

import logging

from jjswitch.daemon.config import apply_job
from jjswitch.daemon.engine.loop import MeasuringLoop
from jjswitch.daemon.engine.run_record import RunRecord
from jjswitch.daemon.engine.runs import (
    begin_run,
    build_sweep_axis,
    determine_outcome,
    find_run_to_resume,
    load_run,
    reopen_run,
)
from jjswitch.daemon.hardware.output import describe_error
from jjswitch.daemon.hardware.stop_requests import StopKind
from jjswitch.drivers import BenchFault, StopRequestedError
from jjswitch.records.errors import DaemonError, InputError
from jjswitch.records.models import Result, build_unstored_abort_warning
from jjswitch.records.store import StoreError

from .run_view import RunView
from .runner import Runner, ShutdownTimeoutError
from .targets import describe_targets

log = logging.getLogger("jjswitch")

_CHECKPOINT_RETRY_SECONDS = 5.0


class Scheduler:
    def __init__(self, runner: Runner, *, resume: bool, run: int | None) -> None:
        """`run` is the number of the run to resume. None selects the latest run."""
        self._runner, self._should_resume = runner, resume
        self._config, self._store, self._hardware = runner.config, runner.store, runner.hardware
        self._stop_requests, self._state_publisher = runner.stop_requests, runner.state_publisher
        self._unfinished_run = find_run_to_resume(self._store, run)
        self._hardware.validate_pulses(self._config)
        self._state_publisher.update_state(
            queued=self._store.count_queued_jobs(),
            last_run=self._store.read_last_run_number() or None,
        )

    async def run_once(self) -> Result:
        """Run the config's own measurement, or resume an interrupted run. Return the result."""
        runner, config, run = self._runner, self._config, self._unfinished_run
        if self._should_resume and not run:
            raise InputError(
                f"the latest run in {self._store.data_directory} is not an interrupted one. "
                "--run N names an earlier or a failed run"
            )
        if not self._should_resume and config.sweep and not config.axes:
            raise InputError(
                "sweep: give sweep.values, or sweep.start, sweep.stop and sweep.points"
            )
        if run and not self._should_resume:
            log.warning("Run %d stays interrupted. `--resume --run %d` continues it", run, run)
        record = self._load_run(run) if run and self._should_resume else None
        self._publish_next_run(record.run if record else self._store.read_last_run_number() + 1)
        await runner.start_up()
        if record:
            table_names = ("at", "pulse", "search", "design", "stop", "axes")
            if changed_tables := [
                name
                for name in table_names
                if getattr(record.config, name) != getattr(config, name)
            ]:
                log.warning(
                    "The run keeps its own %s, and not the config's", ", ".join(changed_tables)
                )
            await runner.call_in_run_thread(self._reopen_run, record)
        else:
            record = await runner.call_in_run_thread(self._begin_run)
        result, _ = await self._execute_run(record, may_stay_connected=False)
        return result

    async def serve_queue(self) -> None:
        """Run the queued jobs until a shutdown is requested."""
        stop_requests, run = self._stop_requests, self._unfinished_run
        if run and self._should_resume:
            self._publish_next_run(run)
        elif run:
            stop_requests.set_request(
                StopKind.PAUSE, f"run {run} was interrupted; resume continues it, abort ends it"
            )
        elif self._store.count_queued_jobs() and not self._should_resume:
            stop_requests.set_request(
                StopKind.PAUSE, "jobs from before the start are waiting; resume runs them"
            )
        if stop_requests.get_request(StopKind.PAUSE):
            self._publish_idle_state()
            self._report_pause(logging.WARNING)
        await self._runner.start_up()
        while not stop_requests.get_request(StopKind.SHUTDOWN):
            try:
                has_worked = await self._process_next_task()
            except ShutdownTimeoutError:
                raise
            except Exception as error:  # No content of the store may crash the daemon.
                if not isinstance(error, DaemonError | InputError):
                    log.exception("Unexpected error in the daemon")
                has_worked = False
                self._pause_queue(describe_error(error))
            if not has_worked or stop_requests.get_request(StopKind.PAUSE):
                await self._runner.release_hardware()
            self._publish_idle_state()
            if not has_worked:
                # A reader can block the store's checkpoint, so it is retried.
                is_checkpointed = await self._runner.call_in_store_thread(
                    self._store.checkpoint_log
                )
                await self._runner.wait_for_wakeup(
                    None if is_checkpointed else _CHECKPOINT_RETRY_SECONDS
                )

    async def _process_next_task(self) -> bool:
        """Handle an abort, or execute one run. Return False if there was nothing to do."""
        runner, stop_requests, run = self._runner, self._stop_requests, self._unfinished_run
        if abort := stop_requests.clear_request(StopKind.ABORT):
            if run:
                await runner.call_in_run_thread(self._abort_stored_run, run, abort.reason)
                self._unfinished_run = None
                if stop_requests.clear_request(StopKind.PAUSE):
                    stop_requests.set_request(StopKind.PAUSE, "resume continues with the queue")
                runner.publish_result(await runner.call_in_run_thread(self._store.read_result, run))
            return True
        if stop_requests.get_request(StopKind.PAUSE):
            return False
        if not (run or await runner.count_queued_jobs()):
            return False
        if alarm := self._hardware.output.alarm:
            await runner.release_hardware()
            if self._hardware.output.alarm:
                raise DaemonError(f"the bench cannot be trusted. {alarm}")
        record: RunRecord | None
        if run:
            self._publish_next_run(run)
            record = await runner.call_in_run_thread(self._load_run, run)
            await runner.call_in_run_thread(self._reopen_run, record)
        elif not (record := await runner.call_in_run_thread(self._begin_next_job)):
            return True
        self._unfinished_run = record.run
        result, should_pause = await self._execute_run(record, may_stay_connected=True)
        stop_requests.clear_request(StopKind.ABORT)
        self._unfinished_run = result.run if result.outcome == "interrupted" else None
        if should_pause:
            self._pause_queue(f"run {result.run} {result.outcome}: {result.reason}")
        elif self._hardware.output.alarm:
            self._pause_queue("the generator does not answer")
        return True

    async def _execute_run(
        self, record: RunRecord, *, may_stay_connected: bool
    ) -> tuple[Result, bool]:
        """Return the result, and whether the run failed in a way that the next one would repeat.

        With `may_stay_connected`, the instruments stay open if another job is queued.
        """
        runner, hardware = self._runner, self._hardware
        view = RunView(self._state_publisher, record, build_sweep_axis(record.config))
        self._publish_next_run(record.run)
        await runner.count_queued_jobs()
        log.info("Run %d is under way", record.run)
        log.info("%s", describe_targets(record, hardware.bench))
        if hardware.simulation:
            hardware.simulation.set_coordinates(record.config.at)
        loop = MeasuringLoop(hardware, record, view)
        await runner.run_loop(loop)
        if loop.exit:
            outcome, reason, error = loop.exit
        else:
            (outcome, reason), error = determine_outcome(record, is_sweep=bool(view.sweep)), None
        # A job that is already queued reuses the connection and the instrument settings.
        if not (may_stay_connected and outcome == "completed" and await runner.count_queued_jobs()):
            await runner.release_hardware()
        hardware.close_sources()
        if not loop.exit:
            view.on_activity()
        result, is_stored = await runner.finish_run(record, outcome, reason)
        has_no_curve = outcome == "failed" and loop.dead_point_count > 0
        return result, bool(error) or has_no_curve or not is_stored

    def _begin_run(self) -> RunRecord:
        record = begin_run(self._store, self._config, self._hardware, self._runner.identities)
        record.add_points(self._config)
        return record

    def _begin_next_job(self) -> RunRecord | None:
        """Begin the run of the first queued job. Return None if it was rejected or cancelled."""
        store = self._store
        with store.open_transaction():  # This prevents a cancel between the read and the start.
            if not (jobs := store.read_queue(1)):
                return None
            job = jobs[0].job
            try:
                config = apply_job(self._config, store.read_job_spec(job))
                self._hardware.validate_pulses(config)
            except Exception as error:  # The bench or jjswitch has changed since the submit.
                reason = describe_error(error)
                log.error("Job %d was refused: %s", job, reason)
                store.drop_job(job, "refused", reason)
                return None
            record = begin_run(store, config, self._hardware, self._runner.identities, job=job)
        record.add_points(config)
        return record

    def _abort_stored_run(self, run: int, reason: str) -> None:
        try:
            with self._store.open_transaction(timeout=0):  # The client is waiting for the reply.
                self._store.abandon_run(run, reason)
        except StoreError as error:
            self._state_publisher.set_unstored_abort_warnings(
                build_unstored_abort_warning(run, error)
            )
            raise

    def _load_run(self, run: int) -> RunRecord:
        return load_run(self._store, self._config, self._hardware, run)

    def _reopen_run(self, record: RunRecord) -> None:
        """Set up the bench, then mark the run as running. A failed resume changes no data."""
        hardware = self._hardware
        if record.attempt:
            if hardware.simulation:
                hardware.simulation.restore_sources(record.config, record.attempt.setpoint)
            try:
                hardware.connect(with_sources=False)
                hardware.output.set_up(record.attempt.setpoint.pulse)
            except StopRequestedError:
                pass  # The measuring loop handles the stop request.
            except BenchFault as fault:
                log.warning("Run %d: %s", record.run, fault)
                hardware.release()  # The measuring loop retries.
            except Exception as error:
                raise DaemonError(
                    f"run {record.run} was not resumed: {describe_error(error)}"
                ) from error
        reopen_run(self._store, record, hardware)

    def _pause_queue(self, reason: str) -> None:
        """Prevent a persistent fault from failing every queued job."""
        self._stop_requests.clear_request(StopKind.PAUSE)
        self._stop_requests.set_request(
            StopKind.PAUSE, f"{reason.rstrip('.')}. Nothing more is fired until resume"
        )
        self._report_pause(logging.ERROR)

    def _report_pause(self, level: int) -> None:
        reason = self._get_pause_reason()
        log.log(level, "Paused: %s", reason)
        self._runner.notifier.send_event("paused", f"jjswitch has paused: {reason}")

    def _get_pause_reason(self) -> str:
        request = self._stop_requests.get_request(StopKind.PAUSE)
        return request.reason if request else ""

    def _publish_next_run(self, run: int) -> None:
        """Publish `run` as the current run, so that an abort ends it and clients wait for it."""
        self._state_publisher.update_state(run=run, last_run=run - 1 or None)

    def _publish_idle_state(self) -> None:
        pause_reason, run = self._get_pause_reason(), self._unfinished_run
        last_run_field = {"last_run": run} if run and pause_reason else {}
        self._state_publisher.clear_run(
            state="paused" if pause_reason else "idle",
            detail=pause_reason,
            run=run,
            **last_run_field,
        )
