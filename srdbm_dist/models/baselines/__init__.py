"""The eight trained methods that the paper compares SR-DBM with."""
