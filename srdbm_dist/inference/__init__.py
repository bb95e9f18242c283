"""Running a super-resolution model to turn a low-resolution (LR) volume into a high-resolution one.

Validation, evaluation, `srdbm predict` and the MLflow pyfunc all use this one code path, so the
results that are scored are the results that users get.
"""
