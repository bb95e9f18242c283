"""Building a store (the prepared data set): checking scans and writing HR and LR volume pairs."""
