"""Today's worker and master still understand each other's messages from release 0.3.0.

The sample is what crossed one stream: products mod four sizes of prime, floats, a convolution, a body and a result of
two pieces, a stored operand with its query and its eviction, and a task that was too large for 20 MB. Each line has the
sender, and a message in hexadecimal. It is never written again.
"""

import gzip

import pytest

from rsmatmul.transports.links.wire import ArraySpec, ReplyKind
from rsmatmul.transports.remote.protocol import ReplyParser

from tests.support.harness import SAMPLES
from tests.support.hosts import Worker, started
from tests.transports.remote import specification as spec
from tests.transports.remote.test_server import raw_master

LINES = gzip.decompress((SAMPLES / "protocol-1.txt.gz").read_bytes()).decode().splitlines()
MESSAGES = [(sender, bytes.fromhex(digits)) for sender, digits in map(str.split, LINES)]


@pytest.mark.cluster
def test_a_worker_gives_the_samples_replies(worker_key, master_key):
    with started(Worker(worker_key, "--memory", "20MB")) as (worker,), raw_master(worker, master_key) as master:
        for sender, data in MESSAGES[1:]:  # The raw master has taken READY.
            if sender == "master":
                master.send(data)
            elif data[0] == spec.REFUSED:  # The words of a refusal may change.
                assert spec.parse(next(master.replies))[:2] == spec.parse(data)[:2]
            else:
                assert next(master.replies) == data


def test_a_master_takes_the_samples_replies():
    *tasks, _ = (data for sender, data in MESSAGES if sender == "master")
    ready, *pieces, refusal = (data for sender, data in MESSAGES if sender == "worker")
    parser, pieces = ReplyParser(), iter(pieces)
    assert parser.feed(ready).kind is ReplyKind.DONE
    for serial, result in spec.results(iter(tasks)):
        parser.expect(serial, ArraySpec((1, len(result)), "u1"))
        reply = next(filter(None, map(parser.feed, pieces)))
        assert reply.result.tobytes() == result
    parser.expect(serial + 1, ArraySpec((3000, 3000), "u4"))
    assert "--memory is 20 MB" in parser.feed(refusal).text
