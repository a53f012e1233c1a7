"""This package runs the engine's steps in the caller's process, which is one of the call's masters.

`driver` takes a `call` through its `sections`, and `pipeline` takes each section's tiles through the steps. `reading`
and `destination` move the data, `window_encoders` encodes it, and `dispatcher` talks to the workers. `sizing` fits the
`peak_memory` into the `budget`. `storing`, `share_sender`, `cache` and `spill` serve stored operands. `group`, `parts`
and `collectives` are what several masters do together.
"""
