"""Evaluations side by side: paired statistics, and tables and figures for a manuscript."""
