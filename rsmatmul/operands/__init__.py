"""Read what callers hand in, and write results to `out`. Every operand passes `validation`.

An `operand` reads any window of an array, through a source from `entries`, `sliced`, `sparse`, `tensors`, `dask_arrays`
or `views`. `output` writes, once `overlap` allows it, and `read_back` confirms. `adapters` has each library's facts.
"""
