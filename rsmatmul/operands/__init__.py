"""This package reads what callers hand in, and writes results to `out`. Every operand passes `validation`."""
