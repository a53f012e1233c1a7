"""Coded jobs over prime fields, and the rules that accept their results. No I/O and no clock.

A `Scheme` says which combination of blocks each worker gets. An `Operation` says what the blocks
are and what a worker does with them. A `Job` joins the two for one or more lanes: independent
copies of the code, each over its own prime, that a worker computes together. `Acceptance` is fed
the results one at a time.
"""
