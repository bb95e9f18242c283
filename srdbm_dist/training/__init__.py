"""Training of super-resolution models, with one loop for every method, engine and rank count.

`train` is the entry point. `datasets` makes the batches, `engine` takes one optimiser step, and
`loop` repeats steps to the end of the schedule.
"""
