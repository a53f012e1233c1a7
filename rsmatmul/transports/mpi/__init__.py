"""This transport's workers are MPI ranks.

`joining` makes each rank a `master_rank` or a `worker_rank`, and `ending` gets all of them out of a damaged job.
"""
