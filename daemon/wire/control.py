"""Serves the control socket: authorisation, limits, and repeated or expired requests."""

import asyncio
import json
import logging
import time
from collections import Counter, OrderedDict
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import TypeAlias

import zmq
from pydantic import ValidationError

from jjswitch.records.errors import DaemonError, InputError

from .messages import MAX_REQUEST_BYTES, READ_ONLY_COMMANDS, ControlRequest, Reply
from .sockets import Sockets, serve_authentication
from .token import find_token_error, load_accepted_tokens

log = logging.getLogger("jjswitch")

Handler: TypeAlias = Callable[[ControlRequest], Awaitable[object]]

# A repeated request gets the cached reply. A submit needs no cache: the store records its id.
_CACHED_COMMANDS = ("pause", "resume", "abort", "shutdown")
# These commands never wait for the disk, and bypass the backlog of the requests that do.
_PRIORITY_COMMANDS = ("status", *_CACHED_COMMANDS)
_REPLY_CACHE_SIZE = 2000
_MAX_BACKLOG, _MAX_BACKLOG_PER_PEER = 256, 32
_MAX_ENVELOPE_FRAMES, _MAX_ENVELOPE_BYTES = 8, 2048


def raise_if_expired(request: ControlRequest) -> None:
    if request.expires is not None and time.time() > request.expires:
        raise DaemonError("the request expired before the daemon could act on it")


class ControlServer:
    """Answers each request through the handler of its command.

    An envelope is the list of ZeroMQ routing frames before a request. Its first frame identifies
    the peer. The backlog holds the requests that access the store, which run one at a time.
    """

    def __init__(self, sockets: Sockets, handlers: Mapping[str, Handler]) -> None:
        self._socket, self._authenticator = sockets.control, sockets.authenticator
        self._accepted_tokens = [] if self._authenticator else load_accepted_tokens()
        self._handlers = handlers
        self._reply_cache: OrderedDict[tuple[str, str], Reply] = OrderedDict()
        self._backlog = asyncio.Queue[tuple[list[bytes], ControlRequest]](_MAX_BACKLOG)
        self._backlog_by_peer: Counter[bytes] = Counter()

    async def serve_requests(self) -> None:
        """Answer requests until cancelled. Raises an exception if any part of the server ends."""
        coroutines = [self._receive_requests(), self._process_backlog()]
        if self._authenticator:
            coroutines.append(serve_authentication(self._authenticator))
        tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
        try:
            ended_tasks, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            ended_task = ended_tasks.pop()
            # pyzmq cancels a pending receive when its socket closes.
            error = None if ended_task.cancelled() else ended_task.exception()
            raise error or DaemonError("the control socket was closed")
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _receive_requests(self) -> None:
        while True:
            *envelope, payload = await self._socket.recv_multipart()
            start_time = time.perf_counter()
            if reply := await self._dispatch_request(envelope, payload):
                await self._send_reply(envelope[:1] if _is_oversized(envelope) else envelope, reply)
            await _throttle_requests(start_time)

    async def _dispatch_request(self, envelope: list[bytes], payload: bytes) -> Reply | None:
        """Return the reply, or None if the request was added to the backlog."""
        if _is_oversized(envelope):
            return _build_error_reply(None, "send a request as one frame")
        if isinstance(request := _parse_request(payload), Reply):
            return request
        needs_token = not self._authenticator and request.command not in READ_ONLY_COMMANDS
        if needs_token and (message := find_token_error(request.token, self._accepted_tokens)):
            return _build_error_reply(request.id, message, bad_input=True)
        if request.command in _PRIORITY_COMMANDS:
            return await self._get_reply(request)
        if self._backlog.full() or self._backlog_by_peer[envelope[0]] >= _MAX_BACKLOG_PER_PEER:
            return _build_error_reply(request.id, "too many requests; try again")
        self._backlog_by_peer[envelope[0]] += 1
        self._backlog.put_nowait((envelope, request))
        return None

    async def _process_backlog(self) -> None:
        while True:
            envelope, request = await self._backlog.get()
            self._backlog_by_peer -= Counter(envelope[:1])  # This deletes a count of zero.
            start_time = time.perf_counter()
            await self._send_reply(envelope, await self._get_reply(request))
            await _throttle_requests(start_time)

    async def _get_reply(self, request: ControlRequest) -> Reply:
        if request.command not in _CACHED_COMMANDS:
            return await self._call_handler(request)
        if (cache_key := (request.id, request.command)) not in self._reply_cache:
            self._reply_cache[cache_key] = await self._call_handler(request)
            if len(self._reply_cache) > _REPLY_CACHE_SIZE:
                self._reply_cache.popitem(last=False)
        return self._reply_cache[cache_key]

    async def _call_handler(self, request: ControlRequest) -> Reply:
        try:
            raise_if_expired(request)
            result = await self._handlers[request.command](request)
        except (DaemonError, InputError) as error:
            is_bad_input = isinstance(error, InputError)
            return _build_error_reply(request.id, str(error), bad_input=is_bad_input)
        except Exception as error:
            log.exception("The request %s failed", request.command)
            return _build_error_reply(request.id, f"{type(error).__name__}: {error}")
        return Reply(id=request.id, ok=True, result=result)

    async def _send_reply(self, envelope: list[bytes], reply: Reply) -> None:
        with suppress(zmq.Again):
            frames = [*envelope, reply.model_dump_json().encode()]
            await self._socket.send_multipart(frames, zmq.DONTWAIT)


async def _throttle_requests(start_time: float) -> None:
    """Sleep for twice the time since `start_time`, so that many requests cannot delay bursts."""
    await asyncio.sleep(min(2 * (time.perf_counter() - start_time), 0.5))


def _is_oversized(envelope: list[bytes]) -> bool:
    return len(envelope) > _MAX_ENVELOPE_FRAMES or sum(map(len, envelope)) > _MAX_ENVELOPE_BYTES


def _parse_request(payload: bytes) -> ControlRequest | Reply:
    """Return the request, or the error reply if `payload` is not a valid one."""
    if len(payload) > MAX_REQUEST_BYTES:
        message = f"the request is larger than the limit of {MAX_REQUEST_BYTES:,} bytes"
        return _build_error_reply(None, message, bad_input=True)
    try:
        return ControlRequest.model_validate_json(payload)
    except ValidationError as error:
        first_error = error.errors(include_input=False)[0]
        location = ".".join(map(str, first_error["loc"]))[:80] or "the request"
        message = f"{location}: {first_error['msg']}"
        return _build_error_reply(_extract_request_id(payload), message, bad_input=True)


def _extract_request_id(payload: bytes) -> str | None:
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        request_id = json.loads(payload)["id"]
        if isinstance(request_id, str) and request_id.isprintable():
            return request_id[:100]
    return None


def _build_error_reply(request_id: str | None, message: str, *, bad_input: bool = False) -> Reply:
    return Reply(id=request_id, ok=False, error=message, bad_input=bad_input)
