"""Both parsers take what the specification allows, and nothing else can harm them."""

import re
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsmatmul.codes.matrix_product import MatrixProduct
from rsmatmul.transports.links.wire import ArraySpec, ProtocolBroken, ReplyKind
from rsmatmul.transports.remote import protocol
from rsmatmul.transports.remote.protocol import ReplyParser
from rsmatmul.transports.remote.quota import MemoryQuota
from rsmatmul.transports.remote.requests import RequestParser
from rsmatmul.transports.task import WorkerTask

from tests.support.harness import ROOT, peak_of
from tests.transports.remote import specification as spec
from tests.transports.remote.specification import PIECE, message

MEMORY = 20_000_000
PRIMES = [2, 3, 251, 257, 65521, 65537, 2**31 - 1, 2**61 - 1]
many_examples = settings(max_examples=5 * settings().max_examples)
edges = st.sampled_from([0, 1, 2, 3, 8, 255, PIECE, 2**31, 2**32, 2**63, 2**64 - 1])
any_message = st.binary(max_size=20) | st.builds(message, st.integers(0, 10), st.integers(0, 3), st.binary(max_size=20))


@st.composite
def damaged(draw, messages):
    """Return the messages with up to three changes."""
    messages = list(messages)
    for _ in range(draw(st.integers(0, 3))):
        index = draw(st.integers(0, len(messages) - 1))
        data = messages[index]
        at = draw(st.integers(0, min(len(data), 130)))
        messages[index : index + 1] = draw(
            st.one_of(
                st.just([data, data]),
                st.just([data[:at]]),
                st.tuples(any_message, st.just(data)),
                st.binary(min_size=1, max_size=2).map(lambda new: [data[:at] + new + data[at + len(new) :]]),  # noqa: B023
                edges.map(lambda new: [data[:at] + struct.pack("<Q", new) + data[at + 8 :]]),  # noqa: B023
            )
        )
    return messages


@st.composite
def valid_tasks(draw):
    """Return the kind, the moduli and the shares of a task."""
    kind = draw(st.sampled_from([spec.STORE, spec.PRODUCT, spec.CONVOLUTION]))
    primes = [257, 65537, 998244353] if kind == spec.CONVOLUTION else PRIMES
    moduli = draw(st.lists(st.sampled_from(primes), min_size=1, max_size=3))
    rows, terms, columns = (draw(st.integers(1, 40)) for _ in range(3))
    shapes = [(1, rows), (1, columns)] if kind == spec.CONVOLUTION else [(rows, terms), (terms, columns)]
    rng, shares = np.random.default_rng(draw(st.integers(0, 99))), []
    for shape in shapes[: 1 if kind == spec.STORE else 2]:
        wide_enough = [size for size in (1, 2, 4, 8) if size >= spec.entry_type(moduli).itemsize]
        lanes = [rng.integers(0, p, shape) for p in moduli + moduli[: draw(st.integers(0, 1))]]
        shares.append(np.array(lanes, f"<u{draw(st.sampled_from(wide_enough))}"))
    return kind, moduli, shares


def replies_to(messages, quota):
    """Return each task's refusal, or its result's bytes, or None if it was cancelled."""
    parser, replies = RequestParser(quota, lambda: True), []
    for received in parser.tasks(messages):
        replies.append(received.refusal or (received.task and received.task.compute().tobytes()))
        received.task, received.reservations, received.is_answered = None, [], True
    return replies


def replies_unless_broken(messages, quota):
    try:
        return replies_to(messages, quota)
    except ProtocolBroken:
        return []


def assert_all_is_free(quota):
    assert quota.reserve([quota.limit], lambda: False)


# ---- The worker's parser ----


@given(valid_tasks())
def test_a_valid_task_gets_the_result_of_pythons_integers(kernel, task):
    kind, moduli, shares = task
    first = spec.task(1, kind, moduli, *shares, keys=(7, None))
    again = spec.task(2, kind, moduli, None, *shares[1:], keys=(7, None))
    assert replies_to(first + again, MemoryQuota(MEMORY)) == [spec.right_result(kind, moduli, shares)] * 2


def test_strips_are_multiplied_as_one_share_if_they_fit_together():
    a, b = np.arange(24, dtype=np.uint8).reshape(2, 4, 3) % 5, np.ones((2, 3, 1), np.uint8)
    strips = [a[:, :3].copy(), a[:, 3:].copy(), a[:, :1, :2].copy()]
    stores = [(spec.STORE, (strip,), (key, None)) for key, strip in enumerate(strips, 7)]
    tasks = [
        (spec.PRODUCT, (2, b), (7, None)),
        (spec.PRODUCT, (3, b), (7, None)),
        (spec.PRODUCT, (0, b), (7, None)),
        (spec.PRODUCT, (2**64 - 1, b), (7, None)),
        (spec.PRODUCT, (b.swapaxes(1, 2).copy(), 2), (None, 7)),
        (spec.STORE, (2,), (7, None)),
    ]
    messages = [
        message
        for serial, (kind, shares, keys) in enumerate(stores + tasks, 1)
        for message in spec.task(serial, kind, [5, 7], *shares, keys=keys)
    ]
    product, *refusals = replies_to(messages, MemoryQuota(MEMORY))[len(stores) :]
    assert product == spec.right_result(spec.PRODUCT, [5, 7], [a, b])
    causes = ["equal lanes and columns", "at least one strip", "under the key 10", "only the a", "only the a"]
    assert all(cause in refusal for cause, refusal in zip(causes, refusals, strict=True))


@many_examples
@given(valid_tasks(), st.data())
def test_a_damaged_request_is_refused_or_answered_rightly(kernel, task, data):
    kind, moduli, shares = task
    messages = spec.task(1, kind, moduli, *shares, keys=(7, None))
    messages += [message(spec.CANCEL, 1), *spec.task(2, kind, moduli, None, *shares[1:], keys=(7, None))]
    messages = data.draw(damaged([*messages, message(spec.EVICT, 0, struct.pack("<Q", 7))]))
    quota = MemoryQuota(MEMORY)
    replies, peak = peak_of(replies_unless_broken, messages, quota)
    assert peak < MEMORY
    assert_all_is_free(quota)
    if replies and all(isinstance(reply, bytes) for reply in replies):
        assert replies == [result for _, result in spec.results(iter(messages))]


@many_examples
@given(st.integers(0, 4), edges, st.lists(st.tuples(st.integers(0, 4), st.integers(0, 9), *[edges] * 4), min_size=2))
def test_a_header_alone_takes_no_more_memory_than_the_worker_has(kind, lanes, shares):
    header = spec.HEADER.pack(kind, lanes, *shares[0], *shares[1])
    body_bytes = 8 * lanes + sum(size * x * y * z for source, size, _, x, y, z in shares[:2] if source in (1, 2))
    piece = (struct.pack("<Q", 251) * min(lanes, PIECE // 8)).ljust(min(body_bytes, PIECE), b"\0")
    _, peak = peak_of(replies_unless_broken, [message(spec.TASK, 1, header + piece)], MemoryQuota(MEMORY))
    assert peak < MEMORY


def ones(*shape, dtype="u1"):
    return np.ones(shape, dtype)


@pytest.mark.parametrize(
    ("words", "kind", "moduli", "shares"),
    [
        ("must be a prime", spec.PRODUCT, [0], [ones(1, 1, 1)] * 2),
        ("must be a prime", spec.PRODUCT, [15], [ones(1, 1, 1)] * 2),
        ("must be a prime", spec.PRODUCT, [2**64 - 59], [ones(1, 1, 1, dtype="<u8")] * 2),
        ("below their lane's modulus", spec.PRODUCT, [7, 5], [5 * ones(2, 1, 1)] * 2),
        ("holds every residue", spec.PRODUCT, [257], [ones(1, 1, 1)] * 2),
        ("cannot be multiplied", spec.PRODUCT, [7], [ones(1, 2, 3)] * 2),
        ("cannot be convolved", spec.CONVOLUTION, [17], [ones(1, 2, 3)] * 2),
        ("no transform mod 7", spec.CONVOLUTION, [7], [ones(1, 1, 3)] * 2),
        ("cannot have shares", spec.PRODUCT, [7, 7], [ones(1, 1, 1)] * 2),
        ("cannot have shares", spec.PRODUCT, [7], [ones(1, 0, 0)] * 2),
        ("must have a and b", spec.PRODUCT, [7], [ones(1, 1, 1)]),
        ("must have a alone", spec.STORE, [7], [ones(1, 1, 1)] * 2),
        ("1, 2, 4 or 8", spec.STORE, [7], [ones(1, 1, 1, dtype="S3")]),
        ("--memory is 20 MB", spec.PRODUCT, [7], [ones(1, 9990, 1), ones(1, 1, 9990)]),
        ("takes 21 MB", spec.STORE, [7], [ones(1, 21, 10**6)]),
    ],
)
def test_an_invalid_task_is_refused_and_stores_nothing(words, kind, moduli, shares):
    messages = spec.task(1, kind, moduli, *shares, keys=(1, None))
    messages += spec.task(2, spec.STORE, [7], None, keys=(1, None))
    messages += spec.task(3, spec.PRODUCT, [7], 3 * ones(1, 1, 1), 4 * ones(1, 1, 1))
    refusal, not_stored, product = replies_to(messages, MemoryQuota(MEMORY))
    assert words in refusal
    assert (not_stored, product) == ("no share is stored under the key 1", b"\5")


@pytest.mark.parametrize(
    ("kind", "moduli", "shapes"),
    [
        (spec.PRODUCT, [251, 241], [(500, 400), (400, 600)]),
        (spec.PRODUCT, [2**61 - 1], [(300, 700), (700, 200)]),
        (spec.PRODUCT, [65521], [(1, 10**6), (10**6, 1)]),
        (spec.PRODUCT, [65521, 65519] * 5000, [(2, 3), (3, 2)]),
        (spec.CONVOLUTION, [998244353, 469762049], [(1, 2**16 + 1), (1, 2**16 + 1)]),
    ],
)
def test_a_task_allocates_no_more_than_it_has_reserved(kind, moduli, shapes, kernel):
    def receive_and_compute():
        received = next(RequestParser(MemoryQuota(10**9), lambda: True).tasks(messages))
        received.task.compute()
        return sum(reservation.nbytes for reservation in received.reservations)

    shares = [ones(len(moduli), *shape, dtype=spec.entry_type(moduli)) for shape in shapes]
    messages = spec.task(1, kind, moduli, *shares)
    receive_and_compute()  # Imports and the cache of plans, which has its own bound, are no part of a task.
    reserved, peak = peak_of(receive_and_compute)
    assert sum(share.nbytes for share in shares) <= peak <= reserved


def test_a_cancelled_task_stores_the_shares_that_came_whole():
    a, b = ones(1, 2, PIECE), ones(1, PIECE, 2)
    messages = [*spec.task(1, spec.PRODUCT, [7], a, b, keys=(1, 2))[:-1], message(spec.CANCEL, 1)]
    for key in (1, 2):
        messages += spec.task(1 + key, spec.STORE, [7], None, keys=(key, None))
    assert replies_to(messages, MemoryQuota(MEMORY)) == [None, b"\0", "no share is stored under the key 2"]


def test_a_task_that_only_just_does_not_fit_does_not_wait_for_itself():
    lanes = 10_000  # Their moduli take 2 MB, and so does the share.
    (refusal,) = replies_to(spec.task(1, spec.STORE, [7] * lanes, ones(lanes, 1, 200)), MemoryQuota(3_000_000))
    assert "of which stored shares and connections take 0 B" in refusal


def test_the_moduli_of_a_master_that_has_left_are_not_checked():
    messages = spec.task(1, spec.STORE, [15], ones(1, 1, 1))
    (received,) = RequestParser(MemoryQuota(MEMORY), lambda: False).tasks(messages)
    assert (received.task, received.refusal) == (None, None)


def test_the_task_before_may_be_cancelled_in_the_middle_of_one_that_has_come_ahead():
    first, second = (spec.task(serial, spec.STORE, [7], ones(1, 1, PIECE)) for serial in (1, 2))
    messages = [*first, second[0], message(spec.CANCEL, 1), *second[1:]]
    tasks = RequestParser(MemoryQuota(MEMORY), lambda: True).tasks(messages)
    one, two = next(tasks), next(tasks)
    assert (one.cancelled.is_set(), two.cancelled.is_set(), two.task is not None) == (True, False, True)


def test_a_third_task_must_wait_for_the_reply_to_the_first():
    messages = [data for serial in (1, 2, 3) for data in spec.task(serial, spec.STORE, [7], ones(1, 1, 1))]
    with pytest.raises(ProtocolBroken, match="task 3 out of turn"):
        list(RequestParser(MemoryQuota(MEMORY), lambda: True).tasks(messages))


def test_the_example_in_the_manual_is_what_travels():
    example = (ROOT / "docs" / "protocol.md").read_text().rpartition("```text")[2].partition("```")[0]
    ready, task, result = map(bytes.fromhex, re.split("worker|master", example)[1:])
    a, b = np.array([[[2, 3]]], np.uint8), np.array([[[4], [5]]], np.uint8)
    product = WorkerTask(MatrixProduct, (7,), (a, b), (None, None))
    sent = protocol.task_messages(1, protocol.task_header(product), product)
    assert [part.pack() for part in sent] == [task]
    assert [ready, result] == [message(spec.READY), message(spec.RESULT, 1, *replies_to([task], MemoryQuota(MEMORY)))]


# ---- The master's side ----


@pytest.mark.parametrize("terms", [1, PIECE // 4 - 2, PIECE // 4 - 1, PIECE])
def test_the_master_sends_the_bytes_of_the_specification(terms, rng):
    a, b = rng.integers(0, 257, (2, 1, terms, 1)).astype("<u2")
    task = WorkerTask(MatrixProduct, (257,), (a.swapaxes(1, 2).astype(">u2"), b), (None, 5))
    sent = [part.pack() for part in protocol.task_messages(3, protocol.task_header(task), task)]
    assert sent == spec.task(3, spec.PRODUCT, [257], a.swapaxes(1, 2), b, keys=(None, 5))


@many_examples
@given(st.sampled_from([1, 9, PIECE - 1, PIECE, PIECE + 1, 2 * PIECE]), st.booleans(), st.data())
def test_the_master_takes_a_result_only_from_exactly_the_messages_that_were_due(size, is_wanted, data):
    pieces = spec.pieces(np.random.default_rng(size).bytes(size))
    messages = data.draw(damaged([message(spec.READY), *(message(spec.RESULT, 1, piece) for piece in pieces)]))
    parser, replies, count = ReplyParser(), [], 0
    try:
        for count, received in enumerate(messages, 1):
            replies.append(parser.feed(received))
            if count == 1:
                parser.expect(1, ArraySpec((1, size), "u1"))
                if not is_wanted:
                    parser.discard_result()
    except ProtocolBroken:
        count -= 1
    accepted = [spec.parse(received) for received in messages[:count]]
    form = [(kind, serial, len(payload)) for kind, serial, payload in accepted]
    due = [(spec.READY, 0, 0), *((spec.RESULT, 1, len(piece)) for piece in pieces)]
    if form == due:
        result = replies[-1].result
        assert result.tobytes() == b"".join(payload for *_, payload in accepted) if is_wanted else result is None
    elif form != due[:count]:
        assert (form[:-1], form[-1][0] in (spec.CANCELLED, spec.REFUSED, spec.FAILED)) == (due[: count - 1], True)
        assert replies[-1].kind is not ReplyKind.RESULT
    else:
        assert count < len(messages) or len(messages) < len(due)
        assert not any(replies[1:])
