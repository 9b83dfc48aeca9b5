"""A compiled program as bytes that owe nothing to what else its process has done.

XLA numbers the programs of a process in turn, and writes a program's number into it. That would
tell how many others came first, which can depend on a client. So the number is taken out. Where it
stands is not promised, so each process checks that this works before it stores anything.
"""

import functools
import pickle
import pickletools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import serialize
from jax.extend.mlir.passmanager import PassManager

# In XLA's protocol buffers, from a field that holds a program's name to that of its number: in an
# `HloModuleProto`, and in the `ThunkInfoProto` of each of its steps.
_NUMBER_FIELDS = {1: 5, 2: 3}
_VARINT, _BYTES, _FIXED_SIZES = 0, 2, {1: 8, 5: 4}  # the wire types of a field


def as_bytes(lowered: Any, compiled: Any) -> bytes:
    """What `deserialize_and_load` takes, for the compiled form of a lowered program."""
    pickled, rewritten = serialize(compiled)[0], bytearray()
    operations = list(pickletools.genops(pickled))
    ends = [start for _, _, start in operations[1:]] + [len(pickled)]
    module = lowered.compiler_ir().operation.attributes["sym_name"].value.encode()
    for (operation, argument, start), end in zip(operations, ends, strict=True):
        if isinstance(argument, bytes) and module in argument:
            size, header_start = _read_varint(argument, 0)  # A header comes before the message.
            header, message = argument[: header_start + size], argument[header_start + size :]
            executable = header + _unnumbered(message, module)
            rewritten += pickle.BINBYTES8 + len(executable).to_bytes(8, "little") + executable
        elif operation.name != "FRAME":  # Frames are optional, and state the old lengths.
            rewritten += pickled[start:end]
    return bytes(rewritten)


@functools.cache
def hides_numbers() -> bool:
    """Whether one small program, compiled twice, gives the same bytes."""

    def compile_anew() -> bytes:
        def probe(array: jax.Array) -> jax.Array:
            return jax.lax.neg(array)

        lowered = jax.jit(probe).lower(np.zeros(2, np.float32))
        without_locations(lowered)
        return as_bytes(lowered, lowered.compile())

    try:
        return compile_anew() == compile_anew()
    except Exception:  # Whatever a new JAX or another backend raises, nothing is stored.
        return False


def without_locations(lowered: Any) -> None:
    """Take the files and lines of its callers out of a program that is not yet compiled."""
    module = lowered.compiler_ir()
    with module.context:
        PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)


def _unnumbered(message: bytes, name: bytes) -> bytes:
    """A message without the program's number, at any depth. Other bytes stay as they are."""
    try:
        fields = list(_fields(message)) if name in message and name != message else []
    except (IndexError, KeyError):
        fields = []
    if not fields:
        return message
    dropped = {_NUMBER_FIELDS.get(field) for field, _, value in fields if value == name}
    kept = bytearray()
    for field, wire_type, value in fields:
        if wire_type == _BYTES:
            inner = _unnumbered(value, name)
            kept += _varint(field << 3 | wire_type) + _varint(len(inner)) + inner
        elif not (wire_type == _VARINT and field in dropped):
            kept += _varint(field << 3 | wire_type) + value
    return bytes(kept)


def _fields(message: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The number, wire type and bytes of each field. It raises if these are no message."""
    at = 0
    while at < len(message):
        tag, start = _read_varint(message, at)
        field, wire_type = divmod(tag, 8)
        if wire_type == _VARINT:
            at = _read_varint(message, start)[1]
        elif wire_type == _BYTES:
            size, start = _read_varint(message, start)
            at = start + size
        else:
            at = start + _FIXED_SIZES[wire_type]
        if at > len(message):
            raise IndexError("A field runs past the end.")
        yield field, wire_type, message[start:at]


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    """The number that begins at `start`, seven bits to a byte, and where it ends."""
    end = start + 1
    while data[end - 1] >= 128:
        end += 1
    return sum((byte % 128) << (7 * place) for place, byte in enumerate(data[start:end])), end


def _varint(number: int) -> bytes:
    rest, low_bits = divmod(number, 128)
    return bytes([low_bits + 128]) + _varint(rest) if rest else bytes([low_bits])
