"""Running the engine's plans in the caller's process.

`entry` opens a session, and `setup` makes a `call` of the arguments. The `driver` has the `surveyor` plan each section,
and the `pipeline` run it: `sources` give the shares, `handing` says who gets which, the `dispatcher` collects the
results, and the tiles go to their `destination`. `storing` makes a `stored` operand. `group` has what several masters
add to all this.
"""
