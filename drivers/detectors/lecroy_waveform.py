"""Decodes a LeCroy's binary waveform block."""

import math
import struct

import numpy as np

from .trace_timing import Channel

STAMP_SIZE = 16
"""Bytes of time stamps for each segment."""
_DESCRIPTOR_SIZE = 346


def decode_waveform(block: bytes) -> Channel:
    """Decode a little-endian reply to `WF? ALL`. Raise ValueError if it is inconsistent."""
    if not block.startswith(b"WAVEDESC") or len(block) < _DESCRIPTOR_SIZE:
        raise ValueError("it has no descriptor")
    is_word, is_little_endian = struct.unpack_from("<hh", block, 32)
    descriptor_size, text_size, _, stamps_size, interleave_size, _, data_size = struct.unpack_from(
        "<7i", block, 36
    )
    (segment_count,) = struct.unpack_from("<i", block, 144)
    gain, offset, max_code, min_code = struct.unpack_from("<4f", block, 156)
    interval, first_time = struct.unpack_from("<fd", block, 176)
    stamps_offset = descriptor_size + text_size
    data_offset = stamps_offset + stamps_size + interleave_size
    if is_little_endian != 1 or data_offset + data_size != len(block):
        raise ValueError(
            f"it has {len(block)} bytes, and its descriptor says {data_offset + data_size}"
        )
    if not (0 < gain < math.inf and 0 < interval < math.inf and math.isfinite(offset)):
        raise ValueError(f"its gain ({gain:g}), offset or interval ({interval:g}) is invalid")
    if not min_code < max_code:
        raise ValueError(f"its grid runs from code {min_code:g} to {max_code:g}")
    times = np.array([[0.0, first_time]])
    if segment_count != 1:
        times = np.frombuffer(block, "<f8", stamps_size // 8, stamps_offset)
        times = times.reshape(segment_count, 2)
    # A segment has a few more samples than were requested.
    codes = np.frombuffer(block, "<i2" if is_word else "i1", offset=data_offset)
    volts = codes.reshape(segment_count, -1) * np.float32(gain) - np.float32(offset)
    code_size = gain * (256 if is_word else 1)
    # The grid's edges differ between models. A code within 1 of an edge counts as clipped.
    type_limits = np.iinfo(codes.dtype)
    low = math.ceil(max(min_code, type_limits.min)) * gain + code_size - offset
    high = math.floor(min(max_code, type_limits.max)) * gain - code_size - offset
    return Channel(volts, (low, high), interval, times[:, 1], times[:, 0], code_size)
