"""Sends numbered messages on the daemon's status stream."""

import time
import uuid
from typing import Any, TypeVar

import zmq

from .messages import VERSION, Message, PublishedMessage

MessageType = TypeVar("MessageType", bound=Message)


class Publisher:
    """Publishes without blocking: a PUB socket drops the messages for a stalled subscriber."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._session_id = uuid.uuid4().hex[:12]
        self._sequence_number = 0

    def build_message(self, message_type: type[MessageType], /, **fields: Any) -> MessageType:
        """Return a message with the current time, and the sequence number of the last one sent."""
        header = {"version": VERSION, "seq": self._sequence_number, "session": self._session_id}
        return message_type.model_validate({**fields, **header, "time": time.time()})

    def publish_message(
        self, message_type: type[PublishedMessage], /, **fields: Any
    ) -> PublishedMessage:
        """Send a message with the next sequence number, and return it."""
        self._sequence_number += 1
        message = self.build_message(message_type, **fields)
        self._socket.send_multipart([message.topic.encode(), message.model_dump_json().encode()])
        return message
