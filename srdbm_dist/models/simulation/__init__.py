"""Simulating the training scans of the any-spacing model from high-resolution (HR) patches.

The host makes each sample's random choices, which are a few numbers and small matrices. The device
then does the work on the voxels, for a whole batch at once. A volume is a tensor of shape
(batch, X, Y, Z).
"""
