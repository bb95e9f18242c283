"""A small plugin that shows when it is imported, and runs that carry it, for tests of commands."""

import sys
from dataclasses import dataclass
from pathlib import Path

from srdbm_dist import load_config
from srdbm_dist.config.plugins import importing

SOURCE = """
from pathlib import Path

from torch import nn

import srdbm_dist as srdbm
from srdbm_dist.plugins import Method, MethodSpec, pixel_losses

Path(MARKER).touch()


@srdbm.register_network("small")
def small(in_channels, out_channels, width: int = 2, note: str | None = "default"):
    first = nn.Conv3d(in_channels, width, 3, padding=1)
    return nn.Sequential(first, nn.Conv3d(width, out_channels, 1))


@srdbm.register_network("point")
def point(in_channels, out_channels):
    return nn.Conv3d(in_channels, out_channels, 1)


@srdbm.register_network("flat")
class Flat(nn.Conv2d):
    def __init__(self, in_channels, out_channels):
        super().__init__(in_channels, out_channels, 1)

    def forward(self, x, t):
        return super().forward(x)


@srdbm.register_loss("squared")
def squared(prediction, target):
    return (prediction - target).square().flatten(1).mean(1)


@srdbm.register_method
class Sharpener(Method):
    description = MethodSpec("sharpener", "Sharpener", keys=("method.l1_weight",))

    def build_generator(self, trained_on):
        return nn.Conv2d(1, 1, 3, padding=1)

    def losses(self, part, networks, batch):
        return pixel_losses(self.config, networks, batch, self.restore(networks[part], batch, 1))
"""
QUICK = (
    *("data.trim_slices=2", "train.steps=2", "train.global_batch=2", "train.micro_batch=2"),
    *("train.workers=0", "train.checkpoint_every=1", "train.validation_slices=1"),
    *("train.precision=fp32", "sample.precision=fp32", "tracking.enabled=false"),
)
PATCHES = ("train.crop=16", "train.crop_depth=12")


@dataclass
class Plugin:
    """A plugin's file, which creates the file `marker` whenever it is imported."""

    file: Path
    marker: Path

    @classmethod
    def write(cls, folder, extra=""):
        """Write the plugin to mine.py in a folder, with further source at its end."""
        plugin = cls(folder / "mine.py", folder / "imported")
        plugin.file.write_text(SOURCE.replace("MARKER", repr(str(plugin.marker))) + extra)
        return plugin

    @property
    def setting(self):
        """The override that lists the plugin."""
        return f"plugins=[{self.file}]"

    def config(self, *overrides):
        """Return the settings of a very short training of the network `small`."""
        return load_config(
            "custom", [self.setting, "network.name=small", *QUICK, *PATCHES, *overrides]
        )

    def forget(self, monkeypatch):
        """Make this process look as if it had never imported any plugin."""
        monkeypatch.setattr(importing, "_registries", {})
        for name in [name for name in sys.modules if name.startswith("srdbm_plugins_")]:
            monkeypatch.delitem(sys.modules, name)
        self.marker.unlink(missing_ok=True)
