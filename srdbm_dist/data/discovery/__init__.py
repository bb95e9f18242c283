"""Working out which subject and session each scan in a folder tree belongs to."""
