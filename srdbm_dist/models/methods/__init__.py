"""The `Method` interface, and the main super-resolution methods: bridges and 3D regressions."""
