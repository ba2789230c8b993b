"""The frames that the host and a board exchange. docs/hil.md describes the protocol."""

from __future__ import annotations

import struct
import zlib
from dataclasses import dataclass

VERSION = 1
# A request's kind is one of `calls.NAMES`, or HELLO. Replies have the top bit set, so that an
# echoed request is not mistaken for a reply.
HELLO = 3
DONE, WELCOME, NOT_GREETED, OUT_OF_ORDER, MALFORMED = range(0x80, 0x85)
END, ESCAPE, FLIP = 0x7E, 0x7D, 0x20  # byte stuffing, as in HDLC

_HEAD = struct.Struct("<BI")
_END, _ESCAPE = bytes([END]), bytes([ESCAPE])
_STUFFED_END, _STUFFED_ESCAPE = bytes([ESCAPE, END ^ FLIP]), bytes([ESCAPE, ESCAPE ^ FLIP])
_LONGEST = 512  # bytes; more than any frame


@dataclass(frozen=True)
class Frame:
    kind: int
    sequence: int
    payload: bytes = b""

    def encode(self) -> bytes:
        """The bytes to send. The leading END separates the frame from any noise before it."""
        body = _HEAD.pack(self.kind, self.sequence) + self.payload
        body += _checksum(body)
        return _END + body.replace(_ESCAPE, _STUFFED_ESCAPE).replace(_END, _STUFFED_END) + _END


class Decoder:
    """Finds the intact frames in a stream of bytes, and counts the others."""

    def __init__(self) -> None:
        self.corrupt = 0
        self._pending = b""

    def feed(self, data: bytes) -> list[Frame]:
        *pieces, rest = (self._pending + data).split(_END)
        self._pending = rest[:_LONGEST]
        frames = []
        for piece in filter(None, pieces):
            whole = piece.replace(_STUFFED_END, _END).replace(_STUFFED_ESCAPE, _ESCAPE)
            body, checksum = whole[:-4], whole[-4:]
            if len(body) >= _HEAD.size and checksum == _checksum(body):
                kind, sequence = _HEAD.unpack_from(body)
                frames.append(Frame(kind, sequence, body[_HEAD.size :]))
            else:
                self.corrupt += 1
        return frames


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
