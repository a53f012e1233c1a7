"""GPU workers beside the card's own ceilings and beside NumPy, and how the master scales with its cores."""

import time
from functools import partial
from unittest import mock

import numpy as np
from handing_out import KINDS
from threadpoolctl import threadpool_limits

import rsmatmul as rs
from rsmatmul.field.elementwise import narrowest
from rsmatmul.field.kernels.contract import Moduli
from rsmatmul.field.kernels.cuda.card import Strided
from rsmatmul.field.kernels.devices import Device
from rsmatmul.runtime.threads import usable_cores
from rsmatmul.transports.task import WorkerTask

from common import heading, median_race, race, rng, show

SIZE, GPU = 8192, Device("cuda")


def scaling():
    """This needs no GPU. A machine with many cores gets a product that is large enough for them."""
    cores = usable_cores()
    size = 2048 if cores < 8 else 4096
    heading(f"Whole default calls at {size}^3 over NumPy's float64 product, on as many threads as it has")
    for kind, (make, keywords, _) in KINDS.items():
        a, b = make(size=(2, size, size))
        ours, numpy = partial(rs.matmul, a, b, **keywords), partial(np.matmul, a.astype(float), b.astype(float))
        ratios = {}
        for count in sorted({1, min(4, cores), cores}):
            with threadpool_limits(count):
                times = race({"ours": ours, "numpy": numpy}, 3)
            ratios[count] = times["ours"] / times["numpy"]
            show(f"{kind}, threads: {count}", ratios[count], note=f"{times['ours']:.3f} s")
        show(f"{kind}: that ratio on {cores} threads over that on one", ratios[cores] / ratios[1], 1.3)


def card_bandwidth(kernel):
    """Return the bytes that a copy within the card reads and writes in a second."""
    runtime, stream, nbytes = kernel.card.cupy.cuda.runtime, kernel._streams[0], 32 * SIZE**2
    origin, target = (kernel.card.allocate(nbytes, 0) for _ in range(2))

    def copy():
        runtime.memcpyAsync(target.ptr, origin.ptr, nbytes, runtime.memcpyDeviceToDevice, stream._stream.ptr)
        stream.synchronize()

    return 2 * nbytes / median_race({"copy": copy}, 9)["copy"]


def products_on_the_card(kernel, p, target):
    moduli, stream = Moduli([p]), kernel._streams[0]
    a, b = rng.integers(0, p, (2, 1, SIZE, SIZE), narrowest(p))
    left, right, out = kernel.prepared(a, moduli, 0), kernel.prepared(b, moduli, 1), np.empty_like(a)
    sums = kernel.card.allocate(4 * SIZE**2, 0)

    def bare():
        stream.multiply(1, SIZE, SIZE, SIZE, left.plane(0), right.plane(0), Strided(sums.ptr, SIZE**2, SIZE))
        stream.synchronize()

    ours = partial(kernel.matmul, left, right, moduli, out)
    with mock.patch.object(kernel._staging, "download", lambda address, array, stream: stream.synchronize()):
        times = median_race({"bare": bare, "ours": ours}, 31)
    note = f"cuBLAS took {1e3 * times['bare']:.3f} ms: {2e-12 * SIZE**3 / times['bare']:.0f} TOP/s"
    show(f"mod {p}, shares and result on the card", times["ours"] / times["bare"], target, note=note)
    others = {"the result goes to the host": ours, "the shares come from it": partial(kernel.matmul, a, b, moduli, out)}
    for name, taken in median_race(others, 9).items():
        show(f"  and {name}", taken / times["bare"], note=f"{1e3 * taken:.2f} ms")


def stored_times_a_vector(kernel):
    size = 2 * SIZE
    a, vector, tasks, compute = rng.standard_normal((size, size)), rng.standard_normal(size), [], WorkerTask.compute
    with rs.ThreadCluster(1, device="cuda") as cluster, cluster.store(a) as stored:
        with mock.patch.object(WorkerTask, "compute", lambda task, *rest: tasks.append(task) or compute(task, *rest)):
            stored @ vector
        (task,) = tasks
        times = median_race({"worker": partial(task.compute, device=GPU), "call": lambda: stored @ vector}, 31)
        times |= race({"numpy": lambda: a @ vector})
    bandwidth = card_bandwidth(kernel)
    reading = task.shares[0][: len(task.moduli)].nbytes / bandwidth
    note = f"{len(task.moduli)} primes from {task.moduli[0]}; {1e3 * reading:.2f} ms at {bandwidth / 1e12:.2f} TB/s"
    show(f"stored {size}^2 float64 times a vector, over reading the share", times["worker"] / reading, 1.5, note=note)
    show("  the whole checked call, over NumPy", times["call"] / times["numpy"], note=f"{1e3 * times['call']:.2f} ms")


def gpu_workers():
    kernel = GPU.kernel()
    heading(f"One worker on {kernel}: {SIZE}^3 over one bare cuBLAS int8 product; medians")
    with threadpool_limits(usable_cores()), kernel.card.selected():
        products_on_the_card(kernel, 251, 1.3)
        products_on_the_card(kernel, 65521, 6)
        stored_times_a_vector(kernel)


def gpu_calls():
    heading(f"Whole checked calls from host arrays on {GPU.kernel()}, over NumPy on {usable_cores()} threads")
    targets = {("float64", SIZE): 1.0, ("float64", 2 * SIZE): 0.5, ("int8", SIZE): 0.3, ("mod 65521", SIZE): 0.3}
    cases = [(kind, size) for kind in KINDS for size in (SIZE // 8, SIZE // 4, SIZE // 2, SIZE)]
    for kind, size in [*cases, ("float64", 2 * SIZE)]:
        make, keywords, numpy_type = KINDS[kind]
        a, b = make(size=(2, size, size))
        ours = partial(rs.matmul, a, b, device="cuda", return_report=True, **keywords)
        with threadpool_limits(usable_cores()):
            ours()
            times = race({"ours": ours, "numpy": partial(np.matmul, a.astype(numpy_type), b.astype(numpy_type))}, 2)
            began = time.process_time()
            _, report = ours()
        note = f"{times['ours']:.3f} s, CPU {time.process_time() - began:.2f} s; {len(report.moduli)} primes; "
        note += ", ".join(f"{stage} {seconds:.3f}" for stage, seconds in report.times.items() if seconds >= 5e-4)
        show(f"{kind}, {size}^3", times["ours"] / times["numpy"], targets.get((kind, size)), note=note)
