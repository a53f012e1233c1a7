"""These servers hold a valid worker's key, and send whatever suits an attacker. They share no code with the product.

As a script: hostile.py KEY. It prints each server's port by name as JSON, and serves until its input closes.
"""

import json
import os
import pickle
import socket
import ssl
import struct
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import repeat
from pathlib import Path

import grpc
import h2.config
import h2.connection
import h2.events
import h2.exceptions

from tests.transports.remote.specification import (
    CANCELLED,
    FAILED,
    PIECE,
    READY,
    REFUSED,
    RESULT,
    TASK,
    message,
    pieces,
    results,
)

TERMINAL_CODES = "\x1b]0;owned\x07\x1b[2J\r\nworker 9: forged"


def pem_parts(path):
    """Return a key file's private key, its chain without the authority, and the authority."""
    key, *certificates = (b"-----BEGIN" + block for block in Path(path).read_bytes().split(b"-----BEGIN")[1:])
    return key, b"".join(certificates[:-1]), certificates[-1]


# ---- Servers that speak gRPC. Each function yields the replies to one task, given its right result. ----


def honest(serial, result, context):
    yield from (message(RESULT, serial, piece) for piece in pieces(result))


def one_byte_more(serial, result, context):
    yield from honest(serial, result + b"\0", context)


def one_byte_less(serial, result, context):
    yield from honest(serial, result[:-1], context)


def oversized(serial, result, context):
    yield message(RESULT, serial, bytes(100 << 20))


def endless(serial, result, context):
    yield from repeat(message(RESULT, serial, bytes(PIECE)))


def byte_by_byte(serial, result, context):
    yield from (message(RESULT, serial, bytes([byte])) for byte in result)


def compressed(serial, result, context):
    yield from honest(serial, result, context)


def compression_bomb(serial, result, context):
    yield message(RESULT, serial, bytes(100 << 20))


def misaddressed(serial, result, context):
    yield from honest(serial + 1, result, context)


def first_piece_twice(serial, result, context):
    first, *others = honest(serial, result, context)
    yield from (first, first, *others)


def repeated(serial, result, context):
    while True:
        yield from honest(serial, result, context)


def empty(serial, result, context):
    yield b""


def pickled(serial, result, context):
    yield pickle.dumps(sys.exit)


def a_task_in_return(serial, result, context):
    yield message(TASK, serial)


def refuses(serial, result, context):
    yield message(REFUSED, serial)


def long_text(serial, result, context):
    yield message(FAILED, serial, b"x" * 100_000)


def terminal_codes(serial, result, context):
    yield message(FAILED, serial, TERMINAL_CODES.encode() + b"\xff")


def terminal_codes_in_status(serial, result, context):
    yield context.abort(grpc.StatusCode.UNKNOWN, TERMINAL_CODES + "x" * 3000)


def half_a_result(serial, result, context):
    yield next(honest(serial, result, context))


def never_ready(messages, context):
    yield from (b"" for _ in messages)


def leaves_once_ready(messages, context):
    yield message(READY)


def stream_of(replies):
    def serve(messages, context):
        if replies in (compressed, compression_bomb):
            context.set_compression(grpc.Compression.Gzip)
            context.disable_next_message_compression()
        yield message(READY)
        with suppress(grpc.RpcError, RuntimeError):
            for serial, result in results(messages):
                yield from [message(CANCELLED, serial)] if result is None else replies(serial, result, context)

    return serve


def serve_grpc(key, serve, service="rsmatmul.v1.Worker"):
    private_key, chain, authority = pem_parts(key)
    handler = grpc.method_handlers_generic_handler(service, {"Serve": grpc.stream_stream_rpc_method_handler(serve)})
    server = grpc.server(ThreadPoolExecutor(8), [handler])
    credentials = grpc.ssl_server_credentials([(private_key, chain)], authority, require_client_auth=True)
    port = server.add_secure_port("127.0.0.1:0", credentials)
    server.start()
    return server, port


# ---- Servers below gRPC. Each function takes over a connection once the master's first task has begun to arrive. ----


def _send_within_window(connection, http, data):
    while data:
        count = min(http.local_flow_control_window(1), http.max_outbound_frame_size, len(data))
        if count:
            http.send_data(1, data[:count])
            data = data[count:]
        else:
            http.receive_data(connection.recv(1 << 16) or b"\xff" * 9)
        connection.sendall(http.data_to_send())


def _frame(kind, stream, payload, flags=0):
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def one_message_of_4_gib(connection, http):
    _send_within_window(connection, http, struct.pack(">BI", 0, 2**32 - 1))
    while True:
        _send_within_window(connection, http, bytes(1 << 16))


def past_the_window(connection, http):
    small = struct.pack(">BI", 0, 9) + message(RESULT, 1)
    while True:
        connection.sendall(_frame(0, 1, small * 1000))


def endless_headers(connection, http):
    connection.sendall(_frame(1, 1, b"", flags=1))
    while True:
        connection.sendall(_frame(9, 1, b"\0\x01a\x7e" + b"b" * 126))


def trickled(connection, http):
    for byte in struct.pack(">BI", 0, 9 + PIECE) + message(RESULT, 1, bytes(PIECE)):
        _send_within_window(connection, http, bytes([byte]))
        time.sleep(0.01)


def endless_pings(connection, http):
    while True:
        connection.sendall(_frame(6, 0, bytes(8)) * 1000)


def violation_without_reading(connection, http):
    """Leave the master in the middle of a write, and then make it end the stream."""
    http.increment_flow_control_window(1 << 30)
    http.increment_flow_control_window(1 << 30, 1)
    connection.sendall(http.data_to_send())
    time.sleep(0.3)
    _send_within_window(connection, http, struct.pack(">BI", 0, 1) + b"?")
    while connection.recv(1 << 10):
        time.sleep(0.05)


def noise_after_ready(connection, http):
    while True:
        connection.sendall(os.urandom(1 << 16))


def terminal_codes_in_goaway(connection, http):
    http.close_connection(error_code=11, additional_data=TERMINAL_CODES.encode() + b"\xff")
    connection.sendall(http.data_to_send())


def invalid_trailers(connection, http):
    http.send_headers(
        1, [("grpc-status", "99x"), ("grpc-message", b"%ff%1b\xff"), (b"\xffk", b"\xff")], end_stream=True
    )
    connection.sendall(http.data_to_send())
    while connection.recv(1 << 16):
        pass


def _until_the_first_task(connection):
    settings = h2.config.H2Configuration(client_side=False, validate_outbound_headers=False)
    http = h2.connection.H2Connection(settings)
    http.initiate_connection()
    while data := connection.recv(1 << 16):
        events = http.receive_data(data)
        if any(isinstance(event, h2.events.RequestReceived) for event in events):
            http.send_headers(1, [(":status", "200"), ("content-type", "application/grpc")])
            http.send_data(1, struct.pack(">BI", 0, 9) + message(READY))
        connection.sendall(http.data_to_send())
        if any(isinstance(event, h2.events.DataReceived) for event in events):
            break
    return http


def in_tls(key, misbehave):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(key)
    context.set_alpn_protocols(["h2"])

    def serve(plain):
        with context.wrap_socket(plain, server_side=True) as connection:
            misbehave(connection)

    return serve


def in_http(key, misbehave):
    return in_tls(key, lambda connection: misbehave(connection, _until_the_first_task(connection)))


def noise(connection):
    noise_after_ready(connection, None)


def silence(connection):
    while connection.recv(1 << 16):
        pass


def serve_sockets(serve):
    listener = socket.create_server(("127.0.0.1", 0))

    def serve_one(connection):
        with connection, suppress(OSError, h2.exceptions.H2Error):
            serve(connection)

    def accept():
        while True:
            threading.Thread(target=serve_one, args=listener.accept()[:1], daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    return listener, listener.getsockname()[1]


def main(key):
    in_grpc = [honest, one_byte_more, one_byte_less, oversized, endless, byte_by_byte, compressed, compression_bomb]
    in_grpc += [misaddressed, first_piece_twice, repeated, empty, pickled, a_task_in_return, long_text]
    in_grpc += [terminal_codes, terminal_codes_in_status, half_a_result, refuses]
    below_grpc = [one_message_of_4_gib, past_the_window, endless_headers, endless_pings, trickled, noise_after_ready]
    below_grpc += [terminal_codes_in_goaway, invalid_trailers, violation_without_reading]
    servers = {replies.__name__: serve_grpc(key, stream_of(replies)) for replies in in_grpc}
    servers |= {serve.__name__: serve_grpc(key, serve) for serve in (never_ready, leaves_once_ready)}
    servers["version_2"] = serve_grpc(key, stream_of(honest), "rsmatmul.v2.Worker")
    servers |= {misbehave.__name__: serve_sockets(in_http(key, misbehave)) for misbehave in below_grpc}
    servers |= {serve.__name__: serve_sockets(serve) for serve in (noise, silence)}
    servers["noise_in_tls"] = serve_sockets(in_tls(key, noise))
    print(json.dumps({name: port for name, (_, port) in servers.items()}), flush=True)
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
