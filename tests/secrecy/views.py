"""A view is all that some workers are sent. This module records views, and finds their exact distributions."""

import itertools
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from unittest import mock

import numpy as np

from rsmatmul.field.keystream import Keystream
from rsmatmul.transports.interface import Assignment


@contextmanager
def recorded_tasks():
    """Give a list for each worker, of every task that its transport takes for it."""
    tasks, encode = defaultdict(list), Assignment.task

    def record(assignment, *arguments):
        task = encode(assignment, *arguments)
        copies = tuple(None if share is None else share.copy() for share in task.shares)
        tasks[assignment.worker].append(task._replace(shares=copies))
        return task

    with mock.patch.object(Assignment, "task", record):
        yield tasks


def traffic(work):
    """Return the primes and the sizes of each worker's messages, in their order. The work may overflow."""
    with recorded_tasks() as tasks, suppress(OverflowError):
        work()
    return {worker: [*map(_outline, sent)] for worker, sent in tasks.items()}


def _outline(task):
    shares = [None if share is None else (share.shape, share.nbytes) for share in task.shares]
    return task.moduli, shares, [key is None for key in task.cache_keys], task.strips


def shares_sent(work):
    """Return each worker's shares, in their order."""
    with recorded_tasks() as tasks:
        work()
    return [[x for task in tasks[worker] for x in task.shares if x is not None] for worker in sorted(tasks)]


@contextmanager
def masks_from(values):
    """Have each new keystream give the next of `values`, and one that is made again give its own. Give all so far."""
    drawn, start = {}, Keystream.__init__

    def remember(stream, key, number):
        start(stream, key, number)
        stream.places = ((key, number, place) for place in itertools.count())

    def fill(stream, out, p):
        for index, place in zip(range(len(out)), stream.places, strict=False):
            if place not in drawn:
                drawn[place] = next(values)
            out[index] = drawn[place]

    with mock.patch.multiple(Keystream, __init__=remember, fill=fill):
        yield drawn


def all_views(p, get_shares):
    """Return every worker's view, once for each choice of all the masks mod p."""
    with masks_from(itertools.repeat(0)) as drawn:
        get_shares()
    views = []
    for masks in itertools.product(range(p), repeat=len(drawn)):
        with masks_from(iter(masks)):
            views.append([tuple(np.concatenate(shares, axis=None).tolist()) for shares in get_shares()])
    return views


def who_can_tell(first_views, second_views, size):
    """Return the sets of so many workers whose joint view has different distributions in the two lists."""

    def distribution(views, workers):
        return Counter(tuple(view[worker] for worker in workers) for view in views)

    sets = itertools.combinations(range(len(first_views[0])), size)
    return [workers for workers in sets if distribution(first_views, workers) != distribution(second_views, workers)]
