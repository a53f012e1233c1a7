"""This transport's workers are servers on other machines, and neither side trusts the other.

`protocol` has the messages, which travel on one gRPC stream for each master and worker, under `grpc_settings`. `keys`
reads the files with which both sides prove who they are, and `authority` makes them.

On the master, a `transport` has a `link` to each of its `addresses`, and `causes` says why one failed.
On a worker, the `server` reads each master's `requests` within one memory `quota`, and computes their replies.
"""
