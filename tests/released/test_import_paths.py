"""Programs that import from the module paths of srdbm 0.1 keep working."""

import importlib
import pickle
import subprocess
import sys

import pytest

import srdbm_dist as srdbm
from srdbm_dist.compat import MOVED_MODULES, RENAMED
from tests.support import phantom

# Where srdbm 0.1 defined each name of its public API.
RELEASED_HOMES = {
    "config": ["Config", "load_config"],
    "prepare.stage": ["prepare_store"],
    "training.stage": ["train_model"],
    "training.parent": ["tuning_config"],
    "evaluation.stage": ["evaluate_model"],
    "comparison.stage": ["compare_evaluations"],
    "inference.models": ["load_model"],
    "inference.cohorts": ["predict_scans"],
    "inference.prediction": ["predict_scan"],
    "lookup.models": [
        *("best_model", "export_model", "find_model"),
        *("list_models", "promote_model", "remove_alias"),
    ],
}


@pytest.mark.parametrize("path", RELEASED_HOMES)
def test_the_public_api_is_found_at_its_released_paths(path):
    for name in RELEASED_HOMES[path]:
        assert getattr(importlib.import_module(f"srdbm_dist.{path}"), name) is getattr(srdbm, name)
        # A pickle, such as that of a job, refers to a function by its module's path.
        assert pickle.loads(f"csrdbm_dist.{path}\n{name}\n.".encode()) is getattr(srdbm, name)


@pytest.mark.parametrize("path", MOVED_MODULES)
def test_every_old_name_leads_somewhere(path):
    namespace = {}
    exec(f"from srdbm_dist.{path} import *", namespace)
    assert set(RENAMED.get(path, ())) <= namespace.keys()
    with pytest.raises(ImportError, match="no_such_name"):
        exec(f"from srdbm_dist.{path} import no_such_name")


def test_a_method_written_for_the_released_paths_trains_and_predicts(store, request):
    from srdbm_dist.catalogue.description import Description
    from srdbm_dist.methods.losses import pixel_losses
    from srdbm_dist.methods.protocol import Method
    from torch import nn

    from srdbm_dist import catalogue, methods

    class Sharpener(Method):
        description = Description("sharpener", "Sharpener", keys=("method.l1_weight",))

        def build_generator(self, trained_on):
            return nn.Conv2d(1, 1, 3, padding=1)

        def losses(self, part, networks, batch):
            restored = self.restore(networks[part], batch, 1)
            return pixel_losses(self.config, networks, batch, restored)

    methods.register(Sharpener)
    request.addfinalizer(methods.METHODS.pop)
    request.addfinalizer(catalogue.DESCRIPTIONS.pop)
    settings = {"steps": 2, "global_batch": 2, "crop": 16, "validation_slices": 0}
    config = srdbm.Config(
        method={"name": "sharpener", "lpips_weight": 0}, train=settings, tracking={"enabled": False}
    )
    model = srdbm.load_model(srdbm.train_model(store, "run", config))
    assert model.card.method.name == "sharpener"
    assert model.upsample(phantom(0, (6, 5, 3))).shape == (24, 20, 12)


@pytest.mark.integration
def test_old_paths_work_as_the_first_import_and_load_torch_only_on_use():
    script = (
        "import sys, srdbm_dist.training.stage, srdbm_dist.lookup.models;"
        "from srdbm_dist.catalogue.description import Description;"
        "assert 'torch' not in sys.modules;"
        "from srdbm_dist.inference.pyfunc import _load_pyfunc"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
