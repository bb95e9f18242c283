"""The registries of named networks, losses, metrics and methods, and the decorators that fill them.

Each set of plugin files gets a registry of its own, so that two versions of one plugin can be
loaded in the same process.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Literal, Self, TypeVar

from srdbm_dist.config.method_specs import BUILT_IN_SPECS, UNTRAINED
from srdbm_dist.errors import UserError

Kind = Literal["network", "loss", "metric", "method"]
CallableT = TypeVar("CallableT", bound=Callable[..., Any])

# A name becomes part of dotted keys, of CSV headers and of MLflow's keys.
NAME_PATTERN = r"[A-Za-z][A-Za-z0-9_-]{0,49}"
# Settings are checked against these names without importing torch, which their functions need.
BUILT_IN_NAMES: dict[Kind, tuple[str, ...]] = {
    "network": (),
    "loss": ("l1", "l2", "lpips"),
    "metric": ("psnr", "ssim", "gmsd", "lpips", "psnr_mask"),
    "method": (*(spec.name for spec in BUILT_IN_SPECS), *UNTRAINED),
}


@dataclass(frozen=True)
class RegisteredNetwork:
    """A function that builds a network, and the number that must divide its input's sides."""

    build: Callable[..., Any]
    multiple_of: int = 1


@dataclass(frozen=True)
class RegisteredMetric:
    """A function that scores a predicted slice, with the metric's direction and label."""

    function: Callable[..., Any]
    higher_is_better: bool
    label: str


@dataclass
class Registry:
    """The networks, losses, metrics and methods that some code has registered, by name."""

    networks: dict[str, RegisteredNetwork] = field(default_factory=dict)
    losses: dict[str, Callable[..., Any]] = field(default_factory=dict)
    metrics: dict[str, RegisteredMetric] = field(default_factory=dict)
    methods: dict[str, Any] = field(default_factory=dict)  # subclasses of `Method`

    def entries(self, kind: Kind) -> dict[str, Any]:
        """Return the entries of one kind, by name."""
        return getattr(self, "losses" if kind == "loss" else f"{kind}s")

    def add(self, kind: Kind, name: str, entry: object) -> None:
        """Add an entry, and refuse a name that is taken.

        The user's own program may replace its entries, as when a notebook's cell runs again.

        Raises:
            UserError: If the name is invalid or taken.
        """
        check_name(kind, name)
        if self is not BUILT_IN and name in BUILT_IN_NAMES[kind]:
            raise UserError(f"srdbm has a {kind} named {name}. Choose another name.")
        if self is not IN_PROGRAM and name in self.entries(kind):
            raise UserError(f"The {kind} {name} is registered twice. Rename one of them.")
        self.entries(kind)[name] = entry

    def register_loss(self, name: str) -> Callable[[CallableT], CallableT]:
        """Return a decorator that adds a loss to this registry."""
        check_name("loss", name)

        def decorate(loss: CallableT) -> CallableT:
            arguments = () if inspect.isclass(loss) else ("prediction", "target")
            _check_signature(loss, f"The loss {name}", arguments)
            self.add("loss", name, loss)
            return loss

        return decorate

    def register_metric(
        self, name: str, *, higher_is_better: bool, label: str | None = None
    ) -> Callable[[CallableT], CallableT]:
        """Return a decorator that adds a metric to this registry."""
        check_name("metric", name)

        def decorate(metric: CallableT) -> CallableT:
            _check_signature(metric, f"The metric {name}", ("prediction", "target"))
            self.add("metric", name, RegisteredMetric(metric, higher_is_better, label or name))
            return metric

        return decorate

    def __or__(self, other: Self) -> Self:
        return type(self)(**{key: ours | vars(other)[key] for key, ours in vars(self).items()})


BUILT_IN = Registry()
# What the user's own script or notebook has registered. Other processes do not have it.
IN_PROGRAM = Registry()
_current: ContextVar[Registry] = ContextVar("registry", default=IN_PROGRAM)


def current_registry() -> Registry:
    """Return the registry of the plugins that are being imported, or else the program's own."""
    return _current.get()


@contextmanager
def new_registry() -> Iterator[Registry]:
    """Collect everything that is registered within a `with` block in a new registry."""
    registry = Registry()
    token = _current.set(registry)
    try:
        yield registry
    finally:
        _current.reset(token)


def register_network(name: str, *, multiple_of: int = 1) -> Callable[[CallableT], CallableT]:
    """Register a function that builds a network, so that `network.name` can select it.

    The function, or a module's class, is called with the numbers of input and output channels. Its
    other parameters become the settings `network.options.*`, and their annotations give the types.

    With the preset `custom`, the network maps an interpolated LR patch of shape (batch, 1, X, Y, Z)
    to a residual of the same shape. With the U-Net bridge presets, it is 2D, and is called as
    `network(x, t)`, where `t` holds each sample's time step as a float, with shape (batch,).

    Args:
        name: The value of `network.name`.
        multiple_of: The number that must divide each side of the network's input, such as 8 for a
            U-Net that halves its input three times. Other inputs are padded.

    Returns:
        A decorator, which returns the function unchanged.

    Raises:
        UserError: If the name is invalid or taken, or the function does not take the channels.

    Example:
        >>> @register_network("mine")
        ... def build(in_channels: int, out_channels: int, kernel: int = 5) -> nn.Module:
        ...     return nn.Conv3d(in_channels, out_channels, kernel, padding="same")
    """
    check_name("network", name)
    if not isinstance(multiple_of, int) or multiple_of < 1:
        raise UserError(f"multiple_of={multiple_of!r} must be a whole number above 0.")

    def decorate(build: CallableT) -> CallableT:
        channels = ("in_channels", "out_channels")
        _check_signature(build, f"The network {name}", channels, may_need_more=True)
        current_registry().add("network", name, RegisteredNetwork(build, multiple_of))
        return build

    return decorate


def register_loss(name: str) -> Callable[[CallableT], CallableT]:
    """Register a loss, so that `method.losses.NAME=WEIGHT` adds it to a method's own loss.

    The loss is called with the prediction and the target, and returns one value per sample, as a
    tensor of shape (batch,). The images are float32 tensors on about [-1, 1], of shape
    (batch, 1, H, W) for a 2D method and (batch, 1, X, Y, Z) for a 3D method. A loss with fixed
    weights of its own can be a subclass of `nn.Module`, which is built without arguments.

    Args:
        name: The key under `method.losses`.

    Returns:
        A decorator, which returns the loss unchanged.

    Raises:
        UserError: If the name is invalid or taken, or the loss does not take two images.

    Example:
        >>> @register_loss("cubed")
        ... def cubed(prediction: Tensor, target: Tensor) -> Tensor:
        ...     return (prediction - target).abs().pow(3).flatten(1).mean(1)
    """
    return current_registry().register_loss(name)


def register_metric(
    name: str, *, higher_is_better: bool, label: str | None = None
) -> Callable[[CallableT], CallableT]:
    """Register a metric, so that `eval.extra_metrics` and `train.best_metric` can name it.

    The metric is called with one predicted slice and the true slice, as 2D NumPy arrays on [0, 1].
    It returns a number, or None if it is undefined for that slice. The arrays are copies. A metric
    that has the parameter `mask=None` also receives the slice's foreground, as a boolean array.

    Args:
        name: The metric's name in settings, CSV files and MLflow.
        higher_is_better: Whether a higher score means a better image.
        label: The metric's name in reports. By default, `name`.

    Returns:
        A decorator, which returns the metric unchanged.

    Raises:
        UserError: If the name is invalid or taken, or the metric does not take two slices.

    Example:
        >>> @register_metric("mae", higher_is_better=False)
        ... def mae(prediction: np.ndarray, target: np.ndarray) -> float:
        ...     return np.abs(prediction - target).mean()
    """
    return current_registry().register_metric(name, higher_is_better=higher_is_better, label=label)


def check_name(kind: Kind, name: object) -> None:
    """Refuse a name that cannot be used in settings, or a decorator that was given no name."""
    if not isinstance(name, str):
        raise UserError(f'register_{kind} needs a name, as in @srdbm.register_{kind}("mine").')
    if not re.fullmatch(NAME_PATTERN, name):
        raise UserError(
            f"{name!r} cannot name a {kind}. Start with a letter, and use at most 50 letters, "
            "digits, hyphens and underscores."
        )


def _check_signature(
    function: Callable[..., Any],
    subject: str,
    arguments: tuple[str, ...],
    *,
    may_need_more: bool = False,
) -> None:
    """Refuse a function that cannot be called with the named arguments, given by position."""
    try:
        signature = inspect.signature(function)
        (signature.bind_partial if may_need_more else signature.bind)(*arguments)
    except TypeError as error:
        raise UserError(
            f"{subject} must accept the arguments ({', '.join(arguments)}), but: {error}."
        ) from None
