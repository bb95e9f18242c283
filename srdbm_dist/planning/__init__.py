"""`srdbm plan`, which predicts the time, memory and disk of a training before it is queued."""
