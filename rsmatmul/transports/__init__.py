"""A transport carries tasks out to workers and their results back. It knows no coding theory.

`interface` is what the master sees of a transport, and `task` is what travels. There are two families. The `queued`
transports (threads, executors, Dask) hand Python objects over. Those with `links` (processes, MPI) speak a protocol of
their own to workers that they do not trust.
"""
