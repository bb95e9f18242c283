"""Finding, copying and importing plugins: users' Python files that add networks, losses and more.

Plugin authors import from `srdbm_dist.plugins`. Nothing here imports torch.
"""
