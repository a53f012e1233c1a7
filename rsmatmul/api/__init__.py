"""The public calls, and the one driver behind them.

`calls`, `clusters` and `stored` are what users see, and `options` checks their keywords. `driver`
takes a call from its operands to its result: `data/` reads the windows and writes the tiles,
`dispatcher` sees each job through the workers, and `masters/` is what several masters do together.
"""
