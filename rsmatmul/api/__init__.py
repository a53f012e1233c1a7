"""The public signatures and their docstrings. `master` does the work behind them."""
