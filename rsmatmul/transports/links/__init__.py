"""The common part of transports that speak `wire` to untrusted workers in other processes.

On the master, a `linked` transport has one `link` for each worker, and a `session` runs a call's traffic on them. Each
worker runs the loop in `serving`.
"""
