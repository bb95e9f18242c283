"""Choosing a device and a number format, and running a network in them."""

from typing import Any

import torch
from torch import Tensor, nn

from srdbm_dist.config.schema import Device, Precision
from srdbm_dist.errors import UserError

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}


def choose_device(wanted: Device) -> torch.device:
    if wanted == "cuda" and not torch.cuda.is_available():
        raise UserError(
            "The device is set to cuda, but torch finds no GPU. Request one for the job, and "
            "check with `srdbm doctor` that torch is a CUDA build."
        )
    return torch.device("cuda" if wanted != "cpu" and torch.cuda.is_available() else "cpu")


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return f"{threads} CPU thread{'s' * (threads > 1)}"


def choose_dtype(wanted: Precision, device: torch.device) -> torch.dtype:
    """`auto` takes bfloat16 only where the hardware has it, since emulating it is slower."""
    if wanted != "auto":
        return _DTYPES[wanted]
    if device.type == "cuda":
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if is_native else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


class MixedPrecision(nn.Module):
    """Autocasts inside the module, so weights and results stay float32 under every engine."""

    def __init__(self, network: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.network, self.dtype = network, dtype

    def forward(self, x: Tensor, *more: Any, **named: Any) -> Tensor:
        with torch.autocast(x.device.type, self.dtype, enabled=self.dtype != torch.float32):
            return self.network(x, *more, **named).float()
