"""A worker checks what it is asked, keeps within its memory, and outlasts whatever a master does."""

import itertools
import queue
import signal
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import flint
import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import rsmatmul as rs
from rsmatmul.transports.remote.quota import MemoryQuota, Refusal

from tests.support.harness import peak_resident_bytes, resident_bytes, rsmatmul, until
from tests.support.hosts import Worker, started
from tests.transports.remote import specification as spec
from tests.transports.remote.hostile import pem_parts
from tests.transports.remote.specification import message

pytestmark = pytest.mark.cluster

A, B = np.random.default_rng(1).integers(-999, 999, (2, 40, 40))


def channel_to(worker, master_key, options=None):
    private_key, chain, authority = pem_parts(master_key)
    return grpc.secure_channel(worker.address, grpc.ssl_channel_credentials(authority, private_key, chain), options)


class RawMaster:
    """A raw master sends whatever messages it is given."""

    def __init__(self, channel, **keywords):
        self._outbox = queue.SimpleQueue()
        self.replies = channel.stream_stream(spec.PATH)(iter(self._outbox.get, None), **keywords)
        assert next(self.replies) == message(spec.READY)

    def send(self, *messages):
        for data in messages:
            self._outbox.put(data)

    def ask(self, *messages):
        """Send messages, and return the kind and the payload of the next that comes back."""
        self.send(*messages)
        kind, _, payload = spec.parse(next(self.replies))
        return kind, payload


@contextmanager
def raw_master(worker, master_key, **keywords):
    with channel_to(worker, master_key) as channel:
        master = RawMaster(channel, **keywords)
        try:
            yield master
        finally:
            master.send(None)


def assert_serves(worker, master_key):
    with rs.RemoteCluster([worker.address], master_key) as cluster:
        assert np.array_equal(rs.matmul(A, B, cluster=cluster), A @ B)


def filled(value, *shape):
    return np.full((1, *shape), value, np.uint8)


@pytest.fixture(scope="module")
def small(worker_key):
    with started(Worker(worker_key, "--memory", "40MB")) as (worker,):
        assert_serves(worker, worker_key.with_name("master.pem"))
        yield worker


@pytest.mark.parametrize(
    "data",
    [b"", b"\x80\x04cos\nsystem\n.", message(spec.TASK, 1), message(spec.DATA, 1, b"x"), message(spec.RESULT, 0)],
)
def test_a_broken_request_ends_its_stream_alone(data, small, master_key):
    with raw_master(small, master_key) as other, raw_master(small, master_key) as master:
        with pytest.raises(grpc.RpcError) as caught:
            master.ask(data)
        assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT
        assert other.ask(*spec.task(1, spec.PRODUCT, [7], filled(2, 1, 1), filled(3, 1, 1))) == (spec.RESULT, b"\6")
    small.logged("is turned away: it sent")


@pytest.mark.parametrize("compression", [None, grpc.Compression.Gzip])
def test_a_huge_message_is_not_taken_in(compression, small, master_key):
    before = peak_resident_bytes(small.process.pid, reset=True)
    with raw_master(small, master_key, compression=compression) as master:
        master.send(message(spec.TASK, 1, bytes(100 << 20)))
        with pytest.raises((grpc.RpcError, StopIteration)):
            next(master.replies)
    assert peak_resident_bytes(small.process.pid) - before < 10_000_000
    assert_serves(small, master_key)


def test_a_task_that_is_too_large_is_refused_from_its_first_message(small, master_key):
    header = spec.HEADER.pack(spec.STORE, 1, spec.SENT, 8, 0, 1, 2**64 - 1, 2**64 - 1, *spec.NO_SHARE)
    with raw_master(small, master_key) as master:
        kind, text = master.ask(message(spec.TASK, 1, header + struct.pack("<Q", 7).ljust(spec.PIECE, b"\0")))
        assert (kind, b"--memory is 40 MB" in text) == (spec.REFUSED, True)
    small.logged(r"task 1 of master 127\.0\.0\.1:\d+ is refused: it takes")


def test_stored_shares_count_until_they_are_evicted_or_their_master_has_gone(small, master_key):
    def store(master, serial):
        return master.ask(*spec.task(serial, spec.STORE, [7], filled(1, 12, 10**6), keys=(serial, None)))[0]

    before = peak_resident_bytes(small.process.pid, reset=True)
    with raw_master(small, master_key) as second:
        with raw_master(small, master_key) as first:
            assert [store(first, serial) for serial in range(1, 7)] == [spec.RESULT] * 2 + [spec.REFUSED] * 4
            first.send(message(spec.EVICT, 0, struct.pack("<Q", 1)))
            assert (store(first, 7), store(second, 1)) == (spec.RESULT, spec.REFUSED)
        small.logged("left after 7 tasks; 24 MB of shares freed")
        assert store(second, 2) == spec.RESULT
    assert peak_resident_bytes(small.process.pid) - before < 40_000_000


@pytest.mark.parametrize("moment", ["upload", "violation", "download"])
def test_a_master_that_leaves_in_the_middle_of_a_task_frees_its_memory(moment, worker_key, master_key):
    upload = spec.task(1, spec.STORE, [7], filled(1, 25, 10**6))
    messages = {
        "upload": upload[:-1],
        "violation": [*upload[:-1], b"?"],
        "download": spec.task(1, spec.PRODUCT, [7], filled(1, 5000, 1), filled(1, 1, 5000)),
    }[moment]
    # An idle worker may never run the cycle collector.
    with started(Worker(worker_key, "--memory", "40MB", setup="import gc; gc.disable()")) as (worker,):
        before = resident_bytes(worker.process.pid)
        with raw_master(worker, master_key) as master:
            master.send(*messages)
            until(lambda: "turned away" in worker.log or resident_bytes(worker.process.pid) > before + 20_000_000)
        with raw_master(worker, master_key) as master:
            assert master.ask(*upload) == (spec.RESULT, b"\0")


def test_the_tasks_of_many_masters_take_turns_within_the_memory(worker_key, master_key):
    def call(seed):
        with rs.RemoteCluster([worker.address], master_key) as cluster:
            for terms in np.random.default_rng(seed).integers(5 * 10**6, 12 * 10**6, 4).tolist():
                ones = np.ones(terms, np.uint8)
                assert rs.matmul(ones, ones, modulus=251, cluster=cluster) == terms % 251

    with started(Worker(worker_key, "--memory", "50MB")) as (worker,), ThreadPoolExecutor(4) as pool:
        assert_serves(worker, master_key)
        before = peak_resident_bytes(worker.process.pid, reset=True)
        list(pool.map(call, range(4)))
        # The allocator may keep 8 MiB that are free.
        assert peak_resident_bytes(worker.process.pid) - before < 50_000_000 + (8 << 20)


def test_convolutions_leave_no_tables_behind(worker_key, master_key):
    share = np.ones((1, 1, 2**17), "<u4")
    setup = "import os; os.environ['RSMATMUL_KERNEL'] = 'blas'"  # This kernel's tables are the largest: 4 MB a prime.
    with started(Worker(worker_key, setup=setup)) as (worker,), raw_master(worker, master_key) as master:
        sizes = []
        for serial, factor in enumerate(
            [factor for factor in range(100) if flint.fmpz(factor * 2**20 + 1).is_prime()][:8], 1
        ):
            master.send(*spec.task(serial, spec.CONVOLUTION, [factor * 2**20 + 1], share, share))
            assert [master.ask()[0] for _ in range(4)] == [spec.RESULT] * 4
            sizes.append(resident_bytes(worker.process.pid))
    assert sizes[-1] - sizes[0] < 15_000_000


def test_a_call_that_is_too_large_says_so_and_works_in_tiles(small, master_key):
    a = np.ones((7000, 1), np.uint8)
    with rs.RemoteCluster([small.address], master_key) as cluster:
        with pytest.raises(rs.NotEnoughResults, match=r"refused its task: it takes 49.* --memory is 40 MB"):
            rs.matmul(a, a.T, modulus=7, cluster=cluster)
        out = np.zeros((7000, 7000), np.uint8)
        assert rs.matmul(a, a.T, modulus=7, cluster=cluster, memory="100MB", out=out).all()


def test_a_refused_share_is_sent_again_once_there_is_room(small, honest, master_key):
    a = np.ones((25, 10**6), np.uint8)
    with rs.RemoteCluster([small.address, honest[0].address], master_key) as cluster:
        first = cluster.store(a, modulus=7, workers=1)
        second = cluster.store(2 * a, modulus=7, split=(1, 1))
        report = second.matmul(a[0], audit=True, return_report=True)[1]
        assert "stored shares and connections take" in report.reasons[0]
        first.release()
        product, report = second.matmul(a[0], audit=True, return_report=True)
        assert (product.tolist(), report.used) == ([2 * 10**6 % 7] * 25, (0, 1))


def test_storing_raises_and_leaves_nothing_if_too_few_workers_have_room(small, master_key):
    a = np.ones((50, 10**6), np.uint8)
    with rs.RemoteCluster([small.address], master_key) as cluster:
        with pytest.raises(rs.NotEnoughResults, match=f"worker 0: {small.address} refused its task") as caught:
            cluster.store(a, modulus=7, memory="60MB")
        assert caught.value.report.missing == (0,)
        assert cluster.store(a[:25], modulus=7).shape == (25, 10**6)


def test_a_task_waits_for_memory_that_another_will_give_back():
    quota, is_waiting = MemoryQuota(100), threading.Event()
    stored, running = quota.reserve([30, 60], lambda: False)
    stored.set_persistent(True)
    with pytest.raises(Refusal, match="takes 71 B"):
        quota.reserve([71], lambda: pytest.fail("there was nothing to wait for"))
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(quota.reserve, [70], lambda: is_waiting.set() or True)
        is_waiting.wait()
        del running
        assert waiting.result()[0].nbytes == 70


def test_masters_do_not_see_each_others_shares(honest, master_key):
    with raw_master(honest[0], master_key) as first, raw_master(honest[0], master_key) as second:
        query = spec.task(2, spec.PRODUCT, [251], None, filled(10, 1, 1), keys=(5, None))
        for master, value in ((first, 2), (second, 3)):
            assert master.ask(*spec.task(1, spec.STORE, [251], filled(value, 1, 1), keys=(5, None)))[0] == spec.RESULT
        assert (first.ask(*query), second.ask(*query)) == ((spec.RESULT, b"\x14"), (spec.RESULT, b"\x1e"))


def test_masters_call_at_the_same_time(honest, master_key):
    def call(shift):
        with rs.RemoteCluster([worker.address for worker in honest], master_key) as cluster:
            stored = cluster.store(A + shift, split=(2, 1))
            return all(np.array_equal(stored @ (B + step), (A + shift) @ (B + step)) for step in range(10))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(4))) == [True] * 4


def test_a_cancelled_result_is_not_sent_to_its_end(honest, master_key):
    with channel_to(honest[0], master_key, [("grpc.http2.bdp_probe", 0)]) as channel:
        master = RawMaster(channel)
        assert (
            master.ask(*spec.task(1, spec.PRODUCT, [7], filled(1, 10_000, 1), filled(1, 1, 10_000)))[0] == spec.RESULT
        )
        master.send(message(spec.CANCEL, 1))
        for _ in range(10**8 // spec.PIECE - 1):
            if (kind := master.ask()[0]) != spec.RESULT:
                break
        assert kind == spec.CANCELLED
        master.send(None)


def test_a_computation_is_given_up_when_it_is_cancelled_or_its_master_leaves(worker_key, master_key):
    # Each entry of a product becomes a piece that says it has begun, so the whole would take hours.
    setup = """if True:
        import sys, time
        from rsmatmul.field.kernels import dispatch
        from rsmatmul.transports import task
        task._MOST_WORK_IN_A_LANE = 0
        dispatch.current().matmul = lambda *arguments: (print("piece", file=sys.stderr), time.sleep(0.05))
    """
    shares = filled(1, 500, 1), filled(1, 1, 500)
    with started(Worker(worker_key, setup=setup)) as (worker,):
        with raw_master(worker, master_key) as master:
            master.send(*spec.task(1, spec.PRODUCT, [7], *shares))
            worker.logged("piece")
            assert master.ask(message(spec.CANCEL, 1)) == (spec.CANCELLED, b"")
            pieces = worker.log.count("piece")
            master.send(*spec.task(2, spec.PRODUCT, [7], *shares))
            until(lambda: worker.log.count("piece") > pieces)
        worker.logged("left after 2 tasks")
        worker.process.terminate()
        assert worker.process.wait() == 0  # It ends only once its threads have stopped computing.


def test_the_health_check_is_the_standard_one_and_needs_a_key(honest, master_key):
    with channel_to(honest[0], master_key) as channel:
        for service in ("", "rsmatmul.v1.Worker"):
            reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
            assert reply.status == health_pb2.HealthCheckResponse.SERVING
    without_key = grpc.ssl_channel_credentials(pem_parts(master_key)[2])
    for channel in (grpc.secure_channel(honest[0].address, without_key), grpc.insecure_channel(honest[0].address)):
        with channel, pytest.raises(grpc.RpcError) as caught:
            health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        assert caught.value.code() == grpc.StatusCode.UNAVAILABLE


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_a_busy_worker_cleanly(number, worker_key, master_key):
    with started(Worker(worker_key, "--inject", "hang")) as (worker,), raw_master(worker, master_key) as master:
        master.send(*spec.task(1, spec.STORE, [7], filled(1, 1, 1)))
        worker.process.send_signal(number)
        assert worker.process.wait() == 0
    events = [line.split(" ", 2)[2] for line in worker.log.splitlines()]
    assert [event.split()[0] for event in events[:3]] == ["misbehaving", "listening", "master"]
    assert {f"stopping on {number.name}", "stopped"} < set(events)
    assert len(events) == 6


def test_each_kind_of_injection_is_caught(worker_key, master_key, honest):
    kinds = ["bitflip", "garbage", "malformed", "collude", "collude", "crash", "delay=0.2"]
    with started(*(Worker(worker_key, "--inject", kind) for kind in kinds)) as workers:
        with rs.RemoteCluster([worker.address for worker in (*workers, honest[0])], master_key) as cluster:
            product, report = rs.matmul(A, B, split=(2, 1), cluster=cluster, audit=True, return_report=True)
            for worker in workers[:4]:  # A liar stores its share like any other worker.
                with rs.RemoteCluster([worker.address], master_key) as alone:
                    alone.store(A * 0.1)
        assert np.array_equal(product, A @ B)
        assert (report.faulty, report.missing, report.used) == ((0, 1, 2, 3, 4), (5,), (6, 7))
        assert report.arrivals[6] >= 0.2
        assert workers[5].process.wait() == -signal.SIGKILL


def test_a_worker_that_cannot_start_says_why(worker_key, honest):
    for flags, words in [
        (["--listen", honest[0].address], "already in use"),
        (["--listen", "127.0.0.1:0", "--memory", "1MB"], "--memory must be more than"),
        (["--listen", "127.0.0.1:0", "--inject", "0:hang"], "expected one of"),
    ]:
        done = rsmatmul("worker", "--key", worker_key, *flags)
        assert (done.returncode, words in done.stderr) == (2, True)


def test_stacks_of_ever_new_lengths_leave_nothing_behind(worker_key, master_key):
    with started(Worker(worker_key, "--memory", "50MB")) as (worker,):
        assert_serves(worker, master_key)
        before = peak_resident_bytes(worker.process.pid, reset=True)
        with rs.RemoteCluster([worker.address], master_key) as cluster:
            for length in range(100_000, 100_025):
                ones = np.ones((length, 2, 2), np.uint8)
                assert (rs.matmul(ones, ones, modulus=65521, cluster=cluster) == 2).all()
        assert peak_resident_bytes(worker.process.pid) - before < 50_000_000


def test_health_checks_keep_within_the_memory(worker_key, master_key):
    with started(Worker(worker_key, "--memory", "20MB")) as (worker,), ExitStack() as stack:
        assert_serves(worker, master_key)
        before = peak_resident_bytes(worker.process.pid, reset=True)
        stub = health_pb2_grpc.HealthStub(stack.enter_context(channel_to(worker, master_key)))

        def is_answered(number):
            replies = stub.Watch(health_pb2.HealthCheckRequest(service=f"{number:0250000}"))
            try:
                assert next(replies).status == health_pb2.HealthCheckResponse.SERVICE_UNKNOWN
            except grpc.RpcError:  # A cancelled call keeps its place until the worker has heard of that.
                assert replies.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
                return False
            replies.cancel()
            return True

        for number in range(300):
            until(partial(is_answered, number))
        # Each of these sends all that its window allows, and never ends.
        request = health_pb2.HealthCheckRequest(service="x" * 250_000).SerializeToString()
        outcomes = []
        for _ in range(40):
            channel = stack.enter_context(channel_to(worker, master_key, [("grpc.use_local_subchannel_pool", 1)]))
            outcomes.append(channel.stream_stream("/grpc.health.v1.Health/Watch")(itertools.repeat(request)))
        for replies in outcomes:
            with suppress(grpc.RpcError):
                next(replies)
        assert peak_resident_bytes(worker.process.pid) - before < 20_000_000 + 5 * 3_700_000 + (8 << 20)
