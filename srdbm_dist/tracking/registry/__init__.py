"""Questions to the registry. None of them imports torch."""
