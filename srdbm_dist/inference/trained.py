"""Running a trained network over a volume."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors.torch import load_file
from torch import nn

from srdbm_dist.config.schema import SampleConfig
from srdbm_dist.console import progress
from srdbm_dist.errors import UserError
from srdbm_dist.files import file_digest
from srdbm_dist.methods import build_method
from srdbm_dist.methods.protocol import GENERATOR, Method
from srdbm_dist.networks.precision import MixedPrecision, choose_device, choose_dtype
from srdbm_dist.scans.intensity import Window
from srdbm_dist.scans.slices import lr_context, slice_position
from srdbm_dist.store.model import WEIGHTS, ModelCard


@dataclass(frozen=True)
class TrainedModel:
    method: Method
    generator: nn.Module
    factor: tuple[int, int, int]
    clip: bool
    sample: SampleConfig
    device: torch.device
    card: ModelCard | None = None

    @classmethod
    def load(cls, folder: Path, sample: SampleConfig) -> Self:
        card = ModelCard.read(folder)
        if file_digest(folder / WEIGHTS) != card.weights_sha256:
            raise UserError(f"{folder / WEIGHTS} does not match its checksum. Copy it again.")
        method = build_method(card.method, card.network, card.domain.factor)
        with torch.device("meta"):
            network = method.build_networks()[GENERATOR]
        network.load_state_dict(load_file(folder / WEIGHTS), assign=True)
        device = choose_device(sample.device)
        generator = MixedPrecision(
            network.to(device).eval(), choose_dtype(sample.precision, device)
        )
        sample = card.sampling(sample)
        return cls(method, generator, card.domain.factor, card.method.clip, sample, device, card)

    @torch.inference_mode()
    def upsample(self, lr: np.ndarray, slices: Sequence[int] | None = None) -> np.ndarray:
        window = Window.of(lr)
        stack = window.normalise(lr.astype(np.float32).transpose(2, 0, 1))
        stack = stack.clip(-1, 1) if self.clip else stack
        height, width, depth = np.multiply(lr.shape, self.factor)
        wanted = range(depth) if slices is None else slices
        result = np.empty((height, width, len(wanted)), np.float32, order="F")
        with progress("Predicting", visible=slices is None) as show:
            for start in range(0, len(wanted), self.sample.batch):
                indices = wanted[start : start + self.sample.batch]
                restored = self._restore(stack, indices)
                done = start + len(indices)
                result[:, :, start:done] = window.restore(restored).transpose(1, 2, 0)
                show(done / len(wanted), f"{done} of {len(wanted)} slices")
        return result

    def _restore(self, stack: np.ndarray, indices: Sequence[int]) -> np.ndarray:
        through_plane = self.factor[2]
        arrays = {
            "lr": np.stack([lr_context(stack, index, through_plane) for index in indices]),
            "position": np.array([slice_position(index, through_plane) for index in indices]),
        }
        batch = {
            name: torch.as_tensor(array, dtype=torch.float32, device=self.device)
            for name, array in arrays.items()
        }
        restored = self.method.restore(self.generator, batch, self.sample.steps)[:, 0]
        return (restored.clamp(-1, 1) if self.clip else restored).cpu().numpy()
