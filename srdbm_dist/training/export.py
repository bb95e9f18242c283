"""Writing the finished model."""

from collections import Counter

import numpy as np
from safetensors.torch import save

from srdbm_dist.config.schema import Config, sampling_as_run
from srdbm_dist.files import FORMAT_VERSION, file_digest, published, write_json
from srdbm_dist.store.cohort import Store
from srdbm_dist.store.model import CARD, WEIGHTS, Domain, ModelCard, Sampling
from srdbm_dist.store.run import Run
from srdbm_dist.training.engine.learner import State
from srdbm_dist.version import code_version


def export_model(
    run: Run,
    weights: State,
    store: Store,
    config: Config,
    steps: int,
    interval_factor: float | None,
) -> None:
    scans = store.scans("train")
    lr_spacings = np.array([scan.spacing for scan in scans]) * config.data.factor
    domain = Domain(
        factor=config.data.factor,
        kernel=config.data.kernel,
        planes=[plane for plane, _ in Counter(scan.plane for scan in scans).most_common()],
        smallest_spacing=lr_spacings.min(axis=0).tolist(),
        largest_spacing=lr_spacings.max(axis=0).tolist(),
    )
    tensors = {name: value.cpu().contiguous() for name, value in weights.items()}
    with published(run.model) as partial:
        partial.mkdir()
        (partial / WEIGHTS).write_bytes(save(tensors, {"format_version": str(FORMAT_VERSION)}))
        card = ModelCard(
            code_version=code_version(),
            run_id=run.facts()["id"],
            steps_trained=steps,
            weights_sha256=file_digest(partial / WEIGHTS),
            method=config.method,
            network=config.network,
            sample=Sampling.of(sampling_as_run(config, config.sample)),
            interval_factor=interval_factor,
            feature_network=run.facts()["tags"].get("feature_network"),
            domain=domain,
            store_fingerprint=store.fingerprint(),
            training_scans=[scan.voxel_digest for scan in scans],
        )
        write_json(partial / CARD, card.model_dump(mode="json"))
