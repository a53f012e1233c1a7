"""This package runs the engine's steps in the caller's process, which is one of the call's masters.

`driver` takes a `call` through its `sections`, and `pipeline` takes each section's tiles through the steps. `reading`
and `destination` move the data, `dispatcher` talks to the workers, and `sizing` fits it all into the `budget`.
`storing` and `cache` serve stored operands. `group`, `parts` and `collectives` are what several masters do together.
"""
