"""The engine has each step of a product once, as functions without I/O. Its callers decide where and when they run.

`options`, `shapes`, `layout` and `problem` say what is to be computed. `surveying` finds the primes, `plan` fits the
jobs to the `resources`, and `steps` takes a tile from its windows to its numbers.
"""
