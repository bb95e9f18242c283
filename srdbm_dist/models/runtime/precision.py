"""Choosing a number format, and running a network in it."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from srdbm_dist.config.sections import Precision

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def choose_dtype(wanted: Precision, device: torch.device) -> torch.dtype:
    """`auto` takes bfloat16 only where the hardware has it, since emulating it is slower."""
    if wanted != "auto":
        return _DTYPES[wanted]
    if device.type == "cuda":
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if is_native else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def common_dtype(chosen: Collection[torch.dtype]) -> torch.dtype:
    """One for ranks that chose differently. Every GPU has float16, and every CPU float32."""
    return next(each for each in (torch.float32, torch.float16, torch.bfloat16) if each in chosen)


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


class MixedPrecision(nn.Module):
    """Autocasts inside the module, so weights and results stay float32 under every engine."""

    def __init__(self, network: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.network, self.dtype = network, dtype

    def forward(self, x: Tensor, *more: Any, **named: Any) -> Tensor:
        with torch.autocast(x.device.type, self.dtype, enabled=self.dtype != torch.float32):
            return self.network(x, *more, **named).float()
