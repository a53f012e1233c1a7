"""The common part of back ends that speak `wire` to workers in other processes, whom they do not trust."""
