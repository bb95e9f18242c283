"""The training engine, which takes optimiser steps on any number of ranks under DDP or ZeRO.

The result of a step is the same, to rounding error, for every engine and number of ranks.
"""
