"""Evaluation of a model's image quality on a store (a prepared data set), against interpolation.

Parallel jobs each score some of the scans and write one result file, a "part", per scan. One last
job gathers the parts into tables and a report.
"""
