"""Carrying orders out to workers and their answers back. No coding theory.

`base` is the interface that the driver sees, and `work` is what travels. Transports are of two
families: `queued` ones (threads, executors, Dask) hand Python objects over, and `linked` ones
(processes, MPI) speak the `wire` protocol to workers that they do not trust.
"""
