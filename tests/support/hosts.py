"""This module starts real remote workers, on loopback or each in a network namespace of its own."""

import itertools
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import rsmatmul as rs
from rsmatmul.adversary import NO_FAULT
from rsmatmul.cli import remote_commands
from rsmatmul.transports.links.linked import LinkedTransport
from rsmatmul.transports.remote.addresses import parse_host
from rsmatmul.transports.remote.authority import make_keys

from tests.support.harness import ROOT, state, until

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def keys_in(folder, *hosts):
    """Make the keys of a master and of these hosts, and return the master's path."""
    list(make_keys(folder, [parse_host(host) for host in hosts], days=2))
    return folder / "master.pem"


class Worker:
    """A worker is an `rsmatmul worker` process that can be ended and started again at the same address.

    `setup` is Python that runs in that process first. An `injectable` worker reads each task's fault from a file.
    """

    def __init__(self, key, *flags, host="127.0.0.1", prefix=(), setup="", injectable=False, python=sys.executable):
        self.key, self.flags, self.prefix, self.setup = key, flags, prefix, setup
        self.python = python
        self.address = f"{host}:0"
        self._log = Path(key).with_name(f"{os.urandom(6).hex()}.log")
        self.fault_file = self._log.with_suffix(".fault")
        if injectable:
            self.setup += f"\nfrom {__name__} import read_faults_from; read_faults_from({str(self.fault_file)!r})"
        self.start()

    def start(self):
        program = f"{self.setup}\nimport runpy; runpy.run_module('rsmatmul', run_name='__main__')"
        words = [self.python, "-c", program, "worker", "--key", self.key, "--listen", self.address, *self.flags]
        with self._log.open("w") as log:
            command = list(map(str, [*self.prefix, *words]))
            self.process = subprocess.Popen(command, stderr=log, cwd=ROOT, env=os.environ | _ONE_THREAD)
        return self

    def ready(self):
        self.address = self.logged(r"listening on (\S+)")[1]
        return self

    @property
    def log(self):
        return self._log.read_text()

    def logged(self, pattern):
        """Wait for a line of the log, and return its match."""

        def found():
            has_ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not has_ended, self.log
            return match

        return until(found)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        until(lambda: state(self.process.pid) == "T")

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()


@contextmanager
def started(*workers):
    """Wait until workers that start side by side are all ready, and kill them at the end."""
    with ExitStack() as stack:
        for worker in workers:
            stack.enter_context(worker)
        yield [worker.ready() for worker in workers]


def read_faults_from(path):
    """Make the worker in this process take each task's fault from a file."""

    def fault_in_file(adversaries, moduli):
        return pickle.loads(pickled) if (pickled := Path(path).read_bytes()) else NO_FAULT

    remote_commands.plan_own_fault = fault_in_file


def inject_through_files(cluster, workers):
    """Let `inject=` work on a cluster of injectable workers, by way of their files."""
    transport = cluster._transport
    replace = transport.replace

    def replace_and_intercept(worker):
        is_replaced = replace(worker)
        link = transport.links[worker]
        send = type(link).send

        def write_fault_and_send(request):
            draft = workers[worker].fault_file.with_suffix(".draft")  # The worker may be reading the last task's.
            draft.write_bytes(request.fault)
            draft.replace(workers[worker].fault_file)
            send(link, request)

        link.send = write_fault_and_send
        return is_replaced

    transport.replace = replace_and_intercept
    transport.check = lambda *arguments: LinkedTransport.check(transport, *arguments)


@contextmanager
def injectable_cluster(count, devices=("cpu",)):
    """Give a remote cluster on loopback that takes `inject=`. Its workers are connected, and take devices in turn."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        hosts = [f"127.0.0.{1 + index}" for index in range(count)]
        master = keys_in(folder, *hosts)
        starting = [
            Worker(folder / f"{host}.pem", "--device", device, host=host, injectable=True)
            for host, device in zip(hosts, itertools.cycle(devices))
        ]
        with started(*starting) as workers, rs.RemoteCluster([x.address for x in workers], master) as cluster:
            inject_through_files(cluster, workers)
            rs.matmul([[1]], [[1]], cluster=cluster, audit=True)
            yield cluster


class Network:
    """A network joins hosts to this process's own namespace, which must be one that was made for the purpose."""

    MASTER = "192.0.2.254"

    def __init__(self, stack, count):
        assert not Path("/proc/net/route").read_text().splitlines()[1:], "this namespace has a network already"
        self.hosts = [f"192.0.2.{7 + index}" for index in range(count)]
        self._holders = []
        _shell([], "ip link add hub type bridge", "ip link add own type veth peer name uplink")
        _shell([], "ip link set uplink master hub up", "ip link set hub up")
        _shell([], f"ip address add {self.MASTER}/24 dev own", "ip link set own up")
        for index, host in enumerate(self.hosts):
            # The namespace lasts as long as its holder, which ends when this process closes its input or dies.
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            holder = stack.enter_context(subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; exec cat"], **pipes))
            holder.stdout.readline()
            self._holders.append(holder)
            _shell([], f"ip link add port{index} type veth peer name own netns {holder.pid}")
            _shell([], f"ip link set port{index} master hub up")
            _shell(self.inside(index), f"ip address add {host}/24 dev own", "ip link set own up")

    def inside(self, index):
        """Return the prefix of a command that is to run on a host."""
        return ["nsenter", f"--net=/proc/{self._holders[index].pid}/ns/net"]

    def worker(self, index, folder, *flags, **keywords):
        host = self.hosts[index]
        return Worker(folder / f"{host}.pem", *flags, host=host, prefix=self.inside(index), **keywords)

    def cut(self, index):
        """Drop all that a host sends to the master, so that the master hears not even a refusal."""
        _shell(self.inside(index), f"ip route add blackhole {self.MASTER}/32")

    def mend(self, index):
        _shell(self.inside(index), f"ip route del blackhole {self.MASTER}/32")

    def shape(self, rate, index=None):
        """Limit the link of a host, or else the master's own, to a rate such as "1gbit" in each direction."""
        bucket = f"root tbf rate {rate} burst {'1mb' if rate.endswith('gbit') else '16kb'} latency 50ms"
        _shell([], f"tc qdisc replace dev {'uplink' if index is None else f'port{index}'} {bucket}")
        _shell([] if index is None else self.inside(index), f"tc qdisc replace dev own {bucket}")


def _shell(prefix, *commands):
    for command in commands:
        subprocess.run([*prefix, *command.split()], check=True)
