"""A pretend GPU: values are computed on the CPU, under CUDA's device rules and autocast.

Call `install()` in a process of its own, and `install_streams()` too for DeepSpeed. Neither can be
undone. Training and prediction then run unchanged on "cuda", and mixing devices raises an error.
Real kernels, races between streams and NCCL are not simulated.

This relies on torch's internals, so a new version of torch may need changes here.
"""

import contextlib
import ctypes
import functools
import importlib
import os
import sys
import types
from collections import Counter
from pathlib import Path

import torch
import torch._dynamo  # noqa: F401  (it must see torch.cuda before that is patched)
import torch.distributed as dist
from torch.utils import _foreach_utils
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten

GPU = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
META = torch.device("meta")
GPU_COUNT = 4
MEMORY_BYTES = 40 * 10**9

# How often each operation ran on the GPU.
OPERATIONS = Counter()
# How often the host waited for the GPU, by the line of srdbm that caused it.
SYNCS = Counter()
# Each is called as hook(operation, args, kwargs, is_on_gpu) before every operation.
HOOKS = []


class GpuTensor(torch.Tensor):
    """A tensor in host memory that reports a CUDA device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"GpuTensor({host_view(self)})"


class _GpuMode(TorchDispatchMode):
    """Catches the operations that create a GPU tensor without taking one."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


def host_view(tensor):
    """Return a CPU tensor that shares the memory of a GPU tensor."""
    with no_dispatch():
        return torch.empty(0, dtype=tensor.dtype).set_(
            tensor.untyped_storage(), tensor.storage_offset(), tensor.shape, tensor.stride()
        )


def _gpu_view(tensor):
    """Return a GPU tensor that shares the memory of a CPU tensor."""
    with no_dispatch():
        return torch.Tensor._make_subclass(
            GpuTensor, tensor, False, dispatch_device=True, device_for_backend_keys=GPU
        )


def _dispatch(func, args, kwargs):
    """Run one operation as CUDA would."""
    # The autograd engine asserts on a CUDA tensor without a stream, so it alone is told "meta".
    if func is torch.ops.prim.device.default:
        return META if _is_called_by_autograd_engine() else GPU
    if kwargs.get("device") == META and _is_called_by_autograd_engine():
        kwargs = kwargs | {"device": GPU}

    tensors = _tensors_in([*args, *kwargs.values()])
    from_gpu = any(isinstance(tensor, GpuTensor) for tensor in tensors)
    target = kwargs.get("device")
    to_gpu = from_gpu if target is None else target.type == "cuda"
    for hook in HOOKS:
        hook(func, args, kwargs, from_gpu)
    if not from_gpu and not to_gpu and func.overloadpacket is not aten.to:
        return func(*args, **kwargs)
    if _is_composite(func):
        with _GpuMode():  # under inference_mode, composite operations arrive whole
            return func.decompose(*args, **kwargs)

    OPERATIONS[func] += 1
    if target is not None and target.type == "cuda":
        assert target.index in (None, 0, GPU.index), f"{func} on {target}, not {GPU}"
        kwargs = kwargs | {"device": torch.device("cpu")}
    if "pin_memory" in kwargs:
        kwargs = kwargs | {"pin_memory": False}
    if _makes_host_wait(func, args, kwargs, from_gpu, to_gpu):
        SYNCS[_calling_line()] += 1
    if from_gpu:
        _check_arguments(func, args, tensors)

    # Only CUDA has a softmax that takes half precision and returns float32.
    if func is aten._softmax.default and args[2]:
        return _dispatch(func, (_cast(args[0], torch.float32), args[1], False), {})
    if func is aten._softmax_backward_data.default and args[3] != args[0].dtype:
        return _cast(_dispatch(func, (*args[:3], args[0].dtype), {}), args[3])
    if func.is_view and torch.is_inference_mode_enabled() and not args[0].is_inference():
        with torch.inference_mode(False):
            return _dispatch(func, args, kwargs)
    return _compute_on_host(func, args, kwargs, tensors, to_gpu)


def _tensors_in(values):
    """List the tensors in nested lists. torch's pytree would take most of the tests' time."""
    tensors = []
    for value in values:
        if isinstance(value, torch.Tensor):
            tensors.append(value)
        elif isinstance(value, (list, tuple)):
            tensors += _tensors_in(value)
    return tensors


def _map_tensors(function, value):
    """Apply `function` to a tensor, or to each tensor in nested lists and tuples."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, (list, tuple)):
        return type(value)([_map_tensors(function, item) for item in value])
    return value


@functools.cache
def _is_composite(func):
    is_aten = func.namespace == "aten"
    return is_aten and func.has_kernel_for_dispatch_key("CompositeImplicitAutograd")


def _is_called_by_autograd_engine():
    frame = sys._getframe(2)  # the caller of _dispatch
    # "__call__" is an operator that another dispatch mode passes on.
    while frame.f_code.co_name in ("__torch_dispatch__", "__call__", "_fn", "inner"):
        frame = frame.f_back
    return frame.f_code.co_name == "_engine_run_backward"


def _calling_line():
    """Return the innermost line of srdbm on the stack, as "file:line"."""
    frame = sys._getframe()
    while frame and "srdbm_dist/" not in frame.f_code.co_filename:
        frame = frame.f_back
    if frame is None:
        return "?"
    return f"{frame.f_code.co_filename.rpartition('srdbm_dist/')[2]}:{frame.f_lineno}"


def _makes_host_wait(func, args, kwargs, from_gpu, to_gpu):
    """Tell whether this is a blocking copy between devices, or needs a value on the host."""
    if func is aten._to_copy.default:
        crosses_devices = from_gpu != to_gpu
    elif func is aten.copy_.default:
        crosses_devices = isinstance(args[0], GpuTensor) != isinstance(args[1], GpuTensor)
    else:
        return func in (aten._local_scalar_dense.default, aten.nonzero.default)
    return crosses_devices and not (kwargs.get("non_blocking") or args[2:] == (True,))


def _check_arguments(func, args, tensors):
    """Refuse the arguments that CUDA's kernels refuse and the CPU's accept."""
    is_gpu_lookup = func is aten.index.Tensor and isinstance(args[0], GpuTensor)
    may_mix_devices = func is aten.copy_.default or is_gpu_lookup
    if not may_mix_devices and any(not isinstance(t, GpuTensor) and t.ndim for t in tensors):
        raise RuntimeError(f"{func}: tensors on both {GPU} and cpu")
    if func is aten._fused_adam_.default:
        for weight_gradient_and_moments in zip(*args[:4], strict=True):
            strides = {_effective_strides(tensor) for tensor in weight_gradient_and_moments}
            assert len(strides) == 1, f"fused Adam needs equal strides, not {strides}"


def _effective_strides(tensor):
    pairs = zip(tensor.stride(), tensor.shape, strict=True)
    return tuple(stride for stride, size in pairs if size > 1)


def _cast(tensor, dtype):
    return _dispatch(aten._to_copy.default, (tensor,), {"dtype": dtype})


def _compute_on_host(func, args, kwargs, tensors, to_gpu):
    """Run the CPU's kernel. An operation that works in place returns its own GPU argument."""
    originals = {}  # holds each view too, so that its id stays unique

    def unwrap(tensor):
        if not isinstance(tensor, GpuTensor):
            return tensor
        view = host_view(tensor)
        originals[id(view)] = (view, tensor)
        return view

    def wrap(result):
        if id(result) in originals:
            _, original = originals[id(result)]
            if (original.shape, original.stride()) != (result.shape, result.stride()):
                with no_dispatch():  # after squeeze_, resize_ and the like
                    original.data = _gpu_view(result)
            return original
        is_new = not any(result is tensor for tensor in tensors)
        return _gpu_view(result) if to_gpu and is_new else result

    host_args = _map_tensors(unwrap, args)
    host_kwargs = {name: _map_tensors(unwrap, value) for name, value in kwargs.items()}
    with no_dispatch():
        results = func(*host_args, **host_kwargs)
    return _map_tensors(wrap, results)


class _NoOpDeviceGuard(torch._C._acc.DeviceGuard):
    def type_(self):
        return torch._C._autograd.DeviceType.CUDA


_GUARD = _NoOpDeviceGuard()  # torch keeps only a pointer to it


def _stub(module, **results):
    """Replace functions of `module` by ones that return a constant."""
    for name, result in results.items():
        setattr(module, name, lambda *_, _result=result, **__: _result)


def install():
    """Make torch see pretend GPUs for the rest of this process."""
    _install_device_guard()
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor(device=) reaches the mode
    torch.autograd.set_multithreading_enabled(False)
    _stub(
        torch.cuda,
        is_available=True,
        _lazy_init=None,
        device_count=GPU_COUNT,
        set_device=None,
        current_device=GPU.index,
        synchronize=None,
        get_device_name="Pretend GPU",
        is_bf16_supported=True,
        memory_reserved=0,
        memory_allocated=0,
        max_memory_allocated=0,
        mem_get_info=(MEMORY_BYTES, MEMORY_BYTES),
        reset_peak_memory_stats=None,
        is_current_stream_capturing=False,
        get_rng_state=torch.zeros(1),
        set_rng_state=None,
    )
    _stub(torch.accelerator, current_accelerator=torch.device("cuda"))
    # Module.to asks this before it swaps a parameter's data.
    torch._has_compatible_shallow_copy_type = lambda first, second: (
        isinstance(first, GpuTensor) == isinstance(second, GpuTensor)
    )
    torch.Tensor.pin_memory = lambda self: self
    _foreach_utils._foreach_supported_types.append(GpuTensor)
    _install_nccl()
    _GpuMode().__enter__()


def is_installed():
    """Tell whether `install` has run in this process."""
    return GpuTensor in _foreach_utils._foreach_supported_types


def _install_device_guard():
    """Register a spare backend for autograd's streams, and lend its device guard to CUDA."""
    _setup_privateuseone_for_python_backend("spare", device_guard=_GUARD)
    cuda, spare = 1, 20  # positions in c10::DeviceType
    c10 = ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / "libc10.so"))
    registry = "_ZN3c104impl26device_guard_impl_registryE"
    guards = (ctypes.c_void_p * (spare + 1)).in_dll(c10, registry)
    guards[cuda] = guards[spare]


def _install_nccl():
    """Stand in for NCCL with Gloo. The default group takes only GPU tensors, and others none."""
    init_process_group, all_reduce = dist.init_process_group, dist.all_reduce

    def init_gloo(backend, device_id=None, **options):
        return init_process_group("gloo", **options)

    def checked_all_reduce(tensor, *args, group=None, **options):
        assert (group is None) == tensor.is_cuda, "wrong group for this tensor"
        return all_reduce(tensor, *args, group=group, **options)

    dist.init_process_group, dist.all_reduce = init_gloo, checked_all_reduce
    _stub(dist.Logger, set_runtime_stats_and_log=None)  # needs CUDA's timers
    if torch.version.cuda:  # in that build, DDP records real CUDA events once it counts iterations
        _stub(dist.Reducer, prepare_for_forward=None)


class _IdleStream:
    """A CUDA stream or event whose work is always done."""

    def __init__(self, *_, **__):
        pass

    def query(self):
        return True

    def elapsed_time(self, other):
        return 1.0

    def record_event(self, *_):
        return _IdleStream()

    def __getattr__(self, name):
        return lambda *_, **__: None


def install_streams():
    """Add the streams, events and device properties that DeepSpeed's CUDA accelerator uses."""
    stream = _IdleStream()
    torch.cuda.Stream = torch.cuda.Event = _IdleStream
    _stub(
        torch.cuda,
        stream=contextlib.nullcontext(),
        current_stream=stream,
        default_stream=stream,
        empty_cache=None,
        max_memory_reserved=0,
        memory_stats={},
        get_device_capability=(8, 0),
        get_device_properties=types.SimpleNamespace(total_memory=MEMORY_BYTES, major=8, minor=0),
    )
    _stub(torch.cuda.nvtx, range_push=None, range_pop=None)
    _stub(GpuTensor, record_stream=None)
    dist.all_reduce = dist.distributed_c10d.all_reduce  # DeepSpeed has GPU groups of its own
    os.environ["DS_ACCELERATOR"] = "cuda"
    # DeepSpeed's staging through the host, for Gloo, overwrites ZeRO-3's in-place reduce-scatter.
    _stub(importlib.import_module("deepspeed.comm.torch"), _needs_cpu_staging=False)
