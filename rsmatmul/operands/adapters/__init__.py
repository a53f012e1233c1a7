"""An adapter knows one library's arrays: where their entries lie, and whether they keep what is written.

These modules only supply facts. The rules that use them are in `output.py` and `overlap.py`.
"""
