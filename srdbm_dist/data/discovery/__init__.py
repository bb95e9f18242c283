"""Working out which subject and session each scan in a folder tree belongs to.

`discover` is the entry point. `layout` finds the folder level that names the subjects, `subjects`
groups the scans by person, and `sessions` divides each person's scans among visits. Where the names
are ambiguous, the result holds a question for the user instead of a guess.
"""
