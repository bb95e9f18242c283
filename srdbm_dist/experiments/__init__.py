"""Workflows of several stages: the pipeline, sweeps, campaigns and scaling studies."""
