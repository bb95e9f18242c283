"""The sample stream: from the seed and a position to batches on the device."""
