"""Timings of jfda beside its peers. Run `python -m benchmarks --help`."""
