"""The thread budget, the helper threads and the setting of BLAS hold up under interrupts and forks."""

import _thread
import ctypes
import os
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from rsmatmul.runtime import blas_threads, threads

from tests.support.harness import until
from tests.support.process_state import compile_library, interrupted_at_every_moment, python


def blas_settings():
    return {library.get_num_threads() for library in blas_threads.libraries()}


@pytest.fixture
def three_blas_threads():
    """Give BLAS three threads, since a test could not tell one from a setting that was never put back."""
    with threadpool_limits(3, user_api="blas"):
        if blas_settings() != {3}:
            pytest.skip("this BLAS has no threads to set")
        yield


class Paused:
    """The product of this operand waits until it is released."""

    def __init__(self):
        self.reached, self.released = threading.Event(), threading.Event()

    def __matmul__(self, other):
        self.settings = blas_settings()
        self.reached.set()
        assert self.released.wait(60)

    def start(self, pool):
        self.product = pool.submit(blas_threads.serial_product, self, None)
        assert self.reached.wait(60)
        return self

    def finish(self):
        self.released.set()
        self.product.result()


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_products_on_two_threads_put_blas_back_in_either_order(three_blas_threads, order):
    with ThreadPoolExecutor(2) as pool:
        products = [Paused().start(pool), Paused().start(pool)]
        allowed = blas_threads.allowed_threads()
        for index in order:
            products[index].finish()
        assert [product.settings for product in products] == [{1}, {1}]
        assert (allowed, blas_settings()) == (3, {3})


def test_the_user_can_still_set_blas_after_another_thread_multiplied():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(blas_threads.serial_product, np.eye(2), np.eye(2)).result()
        with threadpool_limits(1):
            assert (blas_settings(), threads.budget()) == ({1}, 1)


def test_a_setting_that_the_user_makes_during_a_product_stays(three_blas_threads):
    with ThreadPoolExecutor(1) as pool:
        product = Paused().start(pool)
        with threadpool_limits(2, user_api="blas"):
            product.finish()
            assert blas_settings() == {2}


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_during_a_product_has_the_users_setting(three_blas_threads):
    with ThreadPoolExecutor(1) as pool:
        product = Paused().start(pool)
        child = os.fork()
        if child == 0:
            os._exit(max(blas_settings()))
        product.finish()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3


def test_an_exception_at_any_moment_of_a_product_puts_blas_back(three_blas_threads):
    square = np.eye(2)
    blas_threads.serial_product(square, square)
    moments = interrupted_at_every_moment(lambda: blas_threads.serial_product(square, square))
    after = [blas_settings() for _ in moments]
    assert len(after) > 5
    assert after == [{3}] * len(after)
    with threadpool_limits(2):
        assert blas_threads.allowed_threads() == 2


PER_THREAD_LIBRARIES = {
    "libmkl_rt.so": """
        #include <string.h>
        static __thread int own;
        static int everyones = 4;
        int MKL_Get_Max_Threads(void) { return own ? own : everyones; }
        void MKL_Set_Num_Threads(int count) { everyones = count; }
        int MKL_Set_Num_Threads_Local(int count) { int before = own; own = count; return before; }
        void MKL_Get_Version_String(char *text, int room) { strcpy(text, "Version 1.0 "); }
        int MKL_Set_Threading_Layer(int layer) { return 0; }
        int read_own(void) { return MKL_Get_Max_Threads(); }
        void write_own(int count) { own = count; }
        int is_as_found(void) { return own == 0; }
    """,
    "libopenblas.so": """
        static __thread int own = 4;
        int openblas_get_parallel(void) { return 2; }
        int openblas_get_num_threads(void) { return 4; }
        void openblas_set_num_threads(int count) {}
        int omp_get_max_threads(void) { return own; }
        void omp_set_num_threads(int count) { own = count; }
        int read_own(void) { return own; }
        void write_own(int count) { own = count; }
        int is_as_found(void) { return own == 4; }
    """,
}


def check_a_setting_for_each_thread(path):
    library = ctypes.CDLL(path)
    assert path in [found.filepath for found in blas_threads.libraries()]

    class Probe:
        def __matmul__(self, other):
            return library.read_own()

    with ThreadPoolExecutor(1) as pool:
        product = Paused().start(pool)
        library.write_own(2)
        assert (blas_threads.allowed_threads(), blas_threads.serial_product(Probe(), None), library.read_own()) == (
            2,
            1,
            2,
        )
        product.finish()
        assert pool.submit(library.is_as_found).result()


@pytest.mark.parametrize("name", PER_THREAD_LIBRARIES)
def test_a_blas_with_a_setting_for_each_thread(tmp_path, name):
    """The stand-ins have the interface of MKL, and of OpenBLAS on OpenMP."""
    path = compile_library(tmp_path.resolve() / name, PER_THREAD_LIBRARIES[name])
    code = """
import numpy, threadpoolctl
from tests.runtime import test_threads
threadpoolctl.threadpool_limits(4)
test_threads.check_a_setting_for_each_thread(sys.argv[1])
"""
    python(code, path)


def test_an_exception_at_any_moment_leaves_no_helper_at_work():
    at_work = set()
    caller = threading.get_ident()

    def call():
        began = queue.SimpleQueue()

        def work(item):
            if threading.get_ident() == caller:
                began.get(timeout=60)
                return
            at_work.add(item)
            began.put(item)
            time.sleep(0.01)  # only makes it likely that a helper which was left behind is seen
            at_work.remove(item)

        threads.for_each(work, range(2), 2)

    budget, moments = threads.budget(), 0
    for _ in interrupted_at_every_moment(call):
        time.sleep(0.001)  # likewise for one that starts late
        assert (at_work, threads.budget()) == (set(), budget)
        moments += 1
    assert moments > 20


def test_an_exception_at_any_moment_of_a_start_is_not_replaced_and_strands_no_thread():
    assert len(list(interrupted_at_every_moment(lambda: threads.start(int, name="brief")))) > 10
    until(lambda: not any(thread.name == "brief" for thread in threading.enumerate()))


def test_a_helpers_failure_is_raised_and_ends_the_rest():
    caller, failed, done = threading.get_ident(), threading.Event(), []

    def work(item):
        if threading.get_ident() != caller:
            failed.set()
            raise KeyError(item)
        assert failed.wait(60)
        time.sleep(0.01)
        done.append(item)

    with pytest.raises(KeyError):
        threads.for_each(work, range(1000), 2)
    assert len(done) < 999


def test_the_work_is_done_when_no_thread_can_be_started(monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(_thread, "start_new_thread", refuse)
    assert threads.map_each(abs, [-1, -2, -3], 3) == [1, 2, 3]


def test_a_signal_handlers_error_is_not_taken_for_a_lack_of_threads(monkeypatch):
    def interrupt(*arguments):
        raise RuntimeError("time is up")

    monkeypatch.setattr(_thread, "start_new_thread", interrupt)
    monkeypatch.setattr(threading.Thread, "start", interrupt)
    with pytest.raises(RuntimeError, match="time is up"):
        threads.for_each(abs, [1, 2], 2)
    with pytest.raises(RuntimeError, match="time is up"):
        threads.start(print, name="worker")


def test_a_limit_on_memory_that_leaves_no_room_for_a_stack():
    code = """
import resource, threading
from rsmatmul.runtime import threads
threading.stack_size(1 << 30)
resource.setrlimit(resource.RLIMIT_AS, (1 << 30, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(threads.map_each(abs, [-1, -2], 2))
try:
    threads.start(print, name="worker")
except OSError as error:
    print(error)
"""
    result, message = python(code, env=os.environ | {"OMP_NUM_THREADS": "1"}).splitlines()
    assert (result, "ulimit -v" in message) == ("[1, 2]", True)
