"""Scoring one share of the scans. Each finished scan is one file, so a task can be stopped."""

from typing import Any

import numpy as np
import torch

from srdbm_dist.console import progress
from srdbm_dist.errors import SrdbmError
from srdbm_dist.evaluation.request import MODEL, PARTS, Request
from srdbm_dist.files import json_digest, write_json
from srdbm_dist.inference.models import Interpolation, Model, load_model
from srdbm_dist.metrics.classic import gmsd, psnr, ssim
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.networks.precision import choose_device
from srdbm_dist.reports.pictures import data_uri, difference, grey, nearest
from srdbm_dist.scans.intensity import Window
from srdbm_dist.store.cohort import ScanRecord, Store
from srdbm_dist.store.model import INTERPOLATION_ORDERS
from srdbm_dist.store.volumes import read_array

PICTURE_MARGIN = 6


def score_share(request: Request, task: int, tasks: int) -> None:
    settings = request.settings()
    request.claim(settings)
    store = Store.open(request.store)
    parts = {request.out / PARTS / f"{s.key}.json": s for s in request.scans(store)[task::tasks]}
    config = request.config.model_copy(update={"data": store.contents.settings})
    models: dict[str, Model] = {MODEL: load_model(request.model, config)}
    for name in INTERPOLATION_ORDERS:
        if name != request.model:
            models[name] = Interpolation(name, config.data.factor)
    lpips = Lpips().to(choose_device(config.sample.device))
    with progress("Evaluating") as show:
        for done, (path, scan) in enumerate(parts.items(), 1):
            if not path.exists():
                scores = _score_scan(store, scan, request.slices(scan), models, lpips)
                write_json(path, {"evaluation": json_digest(settings), **scores})
            show(done / len(parts), f"{done} of {len(parts)} scans")


def _score_scan(
    store: Store, scan: ScanRecord, slices: list[int], models: dict[str, Model], lpips: Lpips
) -> dict[str, Any]:
    window, lr = Window(*scan.hr_window), read_array(store.path, scan, "lr")
    truth = window.to_unit(read_array(store.path, scan, "hr", slices))
    mask = read_array(store.path, scan, "mask", slices).astype(bool)
    guesses = {}
    for name, model in models.items():
        restored = model.upsample(lr, slices)[: scan.shape[0], : scan.shape[1]]
        if not np.isfinite(restored).all():
            raise SrdbmError(f"The model gave NaN for {scan.id}. Try sample.precision=fp32.")
        guesses[name] = window.to_unit(restored)

    rows = []
    for position, index in enumerate(slices):
        images = {name: guess[:, :, position] for name, guess in guesses.items()}
        scores = _score_slice(truth[:, :, position], mask[:, :, position], images, lpips)
        place = {"subject": scan.subject, "scan": scan.id, "slice": index}
        rows += [place | {"method": name} | values for name, values in scores.items()]

    middle, factor = len(slices) // 2, store.contents.settings.factor
    blocks = nearest(lr[:, :, slices[middle] // factor[2]], factor, scan.shape)
    shown = {name: guess[:, :, middle] for name, guess in guesses.items()}
    shown |= {"truth": truth[:, :, middle], "input": window.to_unit(blocks)}
    pictures = _pictures(shown, mask[:, :, middle], scan)
    return {"rows": rows, "pictured_slice": slices[middle], "pictures": pictures}


@torch.inference_mode()
def _score_slice(
    truth: np.ndarray, mask: np.ndarray, guesses: dict[str, np.ndarray], lpips: Lpips
) -> dict[str, dict[str, float | None]]:
    images = torch.as_tensor(2 * np.stack([truth, *guesses.values()])[:, None] - 1)
    features = lpips.features(images.to(lpips.shift.device, torch.float32))
    distances = lpips.distance([f[:1] for f in features], [f[1:] for f in features]).tolist()
    return {
        name: {
            "psnr": psnr(truth, guess),
            "ssim": ssim(truth, guess),
            "gmsd": gmsd(truth, guess),
            "lpips": distance,
            "psnr_mask": psnr(truth[mask], guess[mask]) if mask.any() else None,
        }
        for (name, guess), distance in zip(guesses.items(), distances, strict=True)
    }


def _pictures(
    images: dict[str, np.ndarray], mask: np.ndarray, scan: ScanRecord
) -> dict[str, dict[str, str]]:
    """Each image and its difference from the truth, cut to the anatomy."""
    inside = np.argwhere(mask if mask.any() else ~mask)
    box = tuple(
        slice(max(0, low - PICTURE_MARGIN), high + 1 + PICTURE_MARGIN)
        for low, high in zip(inside.min(axis=0), inside.max(axis=0), strict=True)
    )
    return {
        name: {
            "image": data_uri(grey(image[box], scan.spacing)),
            "difference": data_uri(difference((image - images["truth"])[box], scan.spacing)),
        }
        for name, image in images.items()
    }
