"""Training data: random crops of the prepared scans, loaded as batches on the device.

All epochs form one endless stream of samples. Each sample depends only on the seed and on its
position in that stream, never on the rank or the thread that loads it.
"""
