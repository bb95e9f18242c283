"""Hyperparameter sweeps, which train a model for each combination of settings and rank them.

A trial is one combination of the grid's values with one seed and one cross-validation fold.
"""
