"""Listing, ranking, promoting and exporting the models in the MLflow registry, without torch."""
