"""Comparison of finished evaluations, with paired statistics, tables and figures for a paper."""
