"""The networks that only the comparison methods use."""
