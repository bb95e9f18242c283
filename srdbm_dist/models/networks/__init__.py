"""The neural networks of the main methods, and the layers that all networks share."""
