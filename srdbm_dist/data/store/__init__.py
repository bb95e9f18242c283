"""Reading and writing a store, the prepared data set that training and evaluation use.

A store is a folder with WebDataset shards of training slices, whole volumes in Zarr, and a table of
contents.
"""
