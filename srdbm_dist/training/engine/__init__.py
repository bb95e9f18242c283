"""Taking one optimiser step, alike on any ranks, under DDP or ZeRO."""
