"""This package has the common part of transports that speak `wire` to untrusted workers in other processes."""
