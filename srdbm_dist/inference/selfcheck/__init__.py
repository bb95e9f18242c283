"""`srdbm selfcheck`, which scores a model on the acquired slices of the user's own scans."""
