"""What is kept on disk: stores, runs and models. docs/formats.md describes the layouts."""
