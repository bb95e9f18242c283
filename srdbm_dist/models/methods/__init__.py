"""The interface of a method, the diffusion bridge, and the 3D models built on them."""
