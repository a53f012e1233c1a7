"""An adapter knows one library's arrays: where their entries lie, and how they are written.

These modules only supply facts. The rules that use them are in `output.py` and `overlap.py`.
"""
