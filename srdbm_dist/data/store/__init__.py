"""The store: WebDataset shards of training slices, Zarr volumes, and their table of contents."""
