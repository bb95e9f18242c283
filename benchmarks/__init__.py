"""Speed benchmarks, each of which times srdbm against an alternative in the same run.

Run `make bench`, or see `python -m benchmarks --help`.
"""
