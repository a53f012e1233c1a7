"""Code jobs over prime fields, and decide when their results are enough. It has no I/O and no clock.

A `Scheme` says which combination of blocks each share is. An `Operation` says what the blocks are and what a worker
does with them. A `Job` joins the two for one window of each operand, in all its lanes. An `Acceptance` is fed the
shares' results one at a time, and a `Scheduler` says which worker gets which share. A `Dealer` feeds schedulers
where there are more shares than workers.
"""
