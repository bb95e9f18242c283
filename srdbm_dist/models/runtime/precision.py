"""Choosing a floating-point precision for the hardware, and running a network under autocast."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from srdbm_dist.config.sections import Precision

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
_MATRIX_PRODUCTS = ("convolution", "mm", "addmm", "bmm", "baddbmm")


def choose_dtype(wanted: Precision, device: torch.device) -> torch.dtype:
    """Return the torch dtype for a `precision` setting on a given device.

    `auto` gives bfloat16 only where the hardware supports it, since emulation is slower. Otherwise
    it gives float16 on a GPU and float32 on a CPU.
    """
    if wanted != "auto":
        return _DTYPES[wanted]
    if device.type == "cuda":
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if is_native else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def common_dtype(chosen: Collection[torch.dtype]) -> torch.dtype:
    """Pick one dtype that all ranks can use from the dtypes that the ranks chose separately.

    float32 is preferred, then float16: every CPU supports float32, and every GPU float16.
    """
    return next(
        dtype for dtype in (torch.float32, torch.float16, torch.bfloat16) if dtype in chosen
    )


def dtype_name(dtype: torch.dtype) -> str:
    """Return a dtype's name without the "torch." prefix, such as "bfloat16"."""
    return str(dtype).removeprefix("torch.")


class MixedPrecision(nn.Module):
    """A wrapper that runs a network under autocast and returns float32 output.

    Autocast happens inside the module, so the weights and results stay float32 under both DDP and
    DeepSpeed. With a `dtype` of float32, autocast is off.
    """

    def __init__(self, network: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.network, self.dtype = network, dtype

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Call the wrapped network under autocast, and convert its output to float32.

        All arguments are passed on, and the shapes are those of the wrapped network.
        """
        with torch.autocast(x.device.type, self.dtype, enabled=self.dtype != torch.float32):
            return self.network(x, *args, **kwargs).float()


class Float32Kernels(TorchDispatchMode):
    """A context that computes 16-bit convolutions and matrix products with float32 kernels.

    Every result keeps its 16-bit type, so code meets the same types as without this context. A
    processor without 16-bit arithmetic would otherwise take minutes for one pass of a 3D network.
    """

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        dtypes = {each.dtype for each in args if isinstance(each, Tensor)}
        is_16_bit = dtypes in ({torch.bfloat16}, {torch.float16})
        if not (is_16_bit and func.overloadpacket.__name__ in _MATRIX_PRODUCTS):
            return func(*args, **(kwargs or {}))
        widened = (each.float() if isinstance(each, Tensor) else each for each in args)
        return func(*widened, **(kwargs or {})).to(*dtypes)
