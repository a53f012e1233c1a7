"""This module is the protocol as docs/protocol.md states it. It shares no code with the product."""

import struct

import numpy as np

PATH = "/rsmatmul.v1.Worker/Serve"
PIECE = 262144
TASK, DATA, CANCEL, EVICT, READY, RESULT, CANCELLED, REFUSED, FAILED = range(1, 10)
STORE, PRODUCT, CONVOLUTION = 1, 2, 3
ABSENT, SENT, SENT_TO_STORE, STORED, IN_STRIPS = range(5)
HEADER = struct.Struct("<BQ" + "BBQQQQ" * 2)
NO_SHARE = ABSENT, 0, 0, 0, 0, 0


def message(kind, serial=0, payload=b""):
    return struct.pack("<BQ", kind, serial) + payload


def parse(data):
    return *struct.unpack_from("<BQ", data), data[9:]


def pieces(data):
    return [data[start : start + PIECE] for start in range(0, len(data), PIECE)]


def entry_type(moduli):
    return next(np.dtype(f"<u{size}") for size in (1, 2, 4, 8) if max(moduli) <= 256**size)


def task(serial, kind, moduli, *shares, keys=(None, None)):
    """Return a task's messages. A share that is None was stored under its key, and a number is so many strips."""
    fields, body = [], struct.pack(f"<{len(moduli)}Q", *moduli)
    for share, key in zip(shares, keys, strict=False):
        if share is None:
            fields += [STORED, 0, key, 0, 0, 0]
        elif isinstance(share, int):
            fields += [IN_STRIPS, 0, key, 0, share, 0]
        else:
            fields += [SENT if key is None else SENT_TO_STORE, share.itemsize, key or 0, *share.shape]
            body += share.tobytes()
    header = HEADER.pack(kind, len(moduli), *fields, *NO_SHARE * (2 - len(shares)))
    first, *others = pieces(body)
    return [message(TASK, serial, header + first), *(message(DATA, serial, piece) for piece in others)]


def right_result(kind, moduli, shares):
    """Return the bytes of a task's result, by Python's integers."""
    if kind == STORE:
        return b"\0"
    a, b = (share.astype(object) for share in shares)
    if kind == PRODUCT:
        lanes = [a[lane] @ b[lane] % p for lane, p in enumerate(moduli)]
    else:
        lanes = [np.convolve(a[lane, 0], b[lane, 0]) % p for lane, p in enumerate(moduli)]
    return np.array(lanes, entry_type(moduli)).tobytes()


def results(messages):
    """Do a worker's part: yield the serial number and the right result of each task, or None for a cancelled one."""
    stored = {}
    for kind, serial, payload in map(parse, messages):
        if kind == EVICT:
            for (key,) in struct.iter_unpack("<Q", payload):
                stored.pop(key, None)
        elif kind == TASK:
            yield serial, _result(payload, messages, stored)


def _result(payload, messages, stored):
    kind, lanes, *fields = HEADER.unpack_from(payload)
    headers = [header for header in (fields[:6], fields[6:]) if header[0] != ABSENT]
    sizes = [size * count * rows * columns for _, size, _, count, rows, columns in headers]
    body = payload[HEADER.size :]
    while len(body) < 8 * lanes + sum(sizes) and (following := parse(next(messages)))[0] == DATA:
        body += following[2]
    shares, start = [], 8 * lanes
    for (source, entry_bytes, key, *shape), size in zip(headers, sizes, strict=True):
        if start + size > len(body):
            return None
        if source == STORED:
            shares.append(stored[key])
        elif source == IN_STRIPS:
            shares.append(np.concatenate([stored[key + index] for index in range(shape[1])], axis=1))
        else:
            shares.append(np.frombuffer(body[start : start + size], f"<u{entry_bytes}").reshape(shape))
        if source == SENT_TO_STORE:
            stored[key] = shares[-1]
        start += size
    return right_result(kind, struct.unpack_from(f"<{lanes}Q", body), shares)
