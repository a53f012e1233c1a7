"""The engine has each step of a product once, as functions without I/O. Its callers decide where and when they run.

`options`, `shapes`, `layout` and `problem` say what is to be computed. `surveying` finds the primes, `memory_model` and
`tiling` find the size of the jobs, and `steps` takes a tile from its windows to its numbers.
"""
