"""Carrying tasks out to workers and their results back. No coding theory.

`base` is the interface that the driver sees, and `task` is what travels. Transports are of two
families: `queued` ones (threads, executors, Dask) hand Python objects over, and those with `links`
(processes, MPI) speak a protocol of their own to workers that they do not trust.
"""
