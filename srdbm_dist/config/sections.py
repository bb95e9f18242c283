"""The sections of the settings (input, data, method, train and so on), with each key's default.

Each class documents its keys. docs/reference/settings.md is generated from these docstrings.
"""

import codecs
import re
import unicodedata
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    field_validator,
    model_validator,
)

from srdbm_dist.config.parsing import Section

Kernel = Literal["box", "linear", "gaussian", "kspace"]
Plane = Literal["axial", "coronal", "sagittal"]
Split = Literal["train", "val", "test"]
Engine = Literal["ddp", "zero1", "zero2", "zero3"]
Precision = Literal["auto", "fp32", "bf16", "fp16"]
Device = Literal["auto", "cpu", "cuda"]
FinalModel = Literal["last", "best"]

SPLITS: tuple[Split, ...] = ("train", "val", "test")
COVERAGE = 0.9  # the fraction of true values that an uncertainty interval should contain
RUN_LENGTH_KEYS = ("steps", "epochs", "minutes")
# The `data` keys that only divide the subjects among the splits, and change no scan.
SPLIT_KEYS = {"split", "seed", "stratify_by", "hold_out"}
# The `train` keys that `--extend` may change, because they only decide where a run ends.
EXTENDABLE_KEYS = (*RUN_LENGTH_KEYS, "patience", "min_delta", "final_model")


class Fold(NamedTuple):
    """One fold of a cross-validation, such as fold 0 of 5.

    Attributes:
        number: The index of the fold whose subjects are used for validation, from 0.
        among: The total number of folds.
    """

    number: int
    among: int

    def __str__(self) -> str:
        return f"fold {self.number} of {self.among}"


class ColumnFold(NamedTuple):
    """One fold of a cross-validation whose folds follow a column of the manifest.

    Attributes:
        number: The index of the fold whose subjects are used for validation, from 0.
        among: The total number of folds.
        column: The column's heading, such as "site".
        is_stratified: Whether each value's subjects are spread over the folds. Otherwise, they are
            all in one fold.
    """

    number: int
    among: int
    column: str
    is_stratified: bool

    def __str__(self) -> str:
        rule = "stratified" if self.is_stratified else "held out"
        return f"fold {self.number} of {self.among}, {rule} by {self.column}"

    @property
    def setting(self) -> str:
        """The setting that selects these folds, as it is typed."""
        return f"{'fold_stratify_by' if self.is_stratified else 'fold_hold_out'}={self.column}"


AnyFold = Fold | ColumnFold


def _allow_exponent(value: Any) -> Any:
    """Convert text such as "1e5" to a number, so that an integer setting accepts that notation."""
    is_exponent = isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d+", value)
    return float(value) if is_exponent else value


def _as_list(value: Any) -> Any:
    """Split text such as "4,4,2" or "4x4x2" into a list, and return other values unchanged."""
    return re.split(r"[\s,x×]+", value.strip()) if isinstance(value, str) else value


def _as_three(value: Any) -> Any:
    """Return a setting as a list of three values, repeating a single value three times."""
    values = _as_list(value)
    values = list(values) if isinstance(values, list | tuple) else [values]
    if len(values) not in (1, 3):
        raise ValueError("Give three numbers, as in [4,4,2]")
    return values * 3 if len(values) == 1 else values


class _HashableDict(dict[str, Any]):
    """A mapping within the settings, which can be hashed like the rest of them."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(sorted(self)))


def _as_heading(text: str) -> str:
    """Spell a column's heading as a store does: in lower case, with single spaces."""
    if not (heading := " ".join(unicodedata.normalize("NFC", text).lower().split())):
        raise ValueError("Give the heading of a manifest's column, such as site")
    return heading


def _as_column_and_value(text: str) -> str:
    """Check text such as "site=Oslo", and spell its two parts as a store does."""
    column, _, value = unicodedata.normalize("NFC", text).partition("=")
    if not (column.strip() and value.strip()):
        raise ValueError("Give a column and a value, as in data.hold_out=site=Oslo")
    return f"{_as_heading(column)}={' '.join(value.split())}"


Hashable = AfterValidator(_HashableDict)
Heading = Annotated[str, AfterValidator(_as_heading)]
Count = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_allow_exponent)]
Positive = Annotated[Count, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Decay = Annotated[float, Field(ge=0, lt=1)]
Millimetres = Annotated[float, Field(ge=1e-9, le=1e9)]  # a recorded voxel size
Factor = Annotated[int, Field(ge=1, le=32)]
Axes = Annotated[
    tuple[Annotated[int, Field(ge=0, le=2)], ...],
    BeforeValidator(_as_list),
    AfterValidator(lambda axes: tuple(sorted(set(axes)))),
]
Three = BeforeValidator(_as_three)
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Sizes = Annotated[tuple[Positive, ...], Field(min_length=1), BeforeValidator(_as_list)]


class InputConfig(Section):
    """The `input` settings: which scans to select from a folder, and how to read them.

    Where a key is `ask`, an ambiguous folder is refused with a message that names the choices.

    Attributes:
        suffix: Take only files whose name ends in this word, such as the BIDS suffix `T1w`.
        series: Take only the DICOM series with this number or description. A description may hold
            wildcards.
        match: Take only scans whose path contains this text or wildcard pattern.
        pick: What to do if several scans of a session still fit: refuse and list them (`ask`), or
            take the `first` or the `last`.
        subject: A regular expression that finds the subject in a scan's path. The subject is the
            group named `subject`, or else the first group. A group named `session` is optional.
        folders: Whether subfolders with ambiguous names are `subjects`, `groups` of subjects (such
            as sites) or `visits` of one subject.
        endings: Whether names that differ only in an ending or a prefix, such as `012_1` and
            `012_2`, are different `subjects` or `visits` of one subject.
        volume: The index of the volume to read from a 4D file or DICOM series, from 0. For
            `predict`, `all` super-resolves every volume, and writes one 4D result.
        slab: The index of the slab to read from a DICOM series that has several separate stacks of
            slices, such as one for each disc of a spine, from 0.
        skip_bad: Whether to leave out unusable scans instead of failing. `prepare` records the
            skipped scans, and `predict` warns of them.
        encoding: The code page of a manifest that is not Unicode. None means cp1252.
        max_voxels: The largest volume to accept, in voxels, as judged from the file's header.
        label_names: The names of the labels in a manifest's label maps, as in `1=lesion,2=oedema`,
            or a file with them: a table with the columns `index` and `name`, such as a BIDS
            `dseg.tsv`, or a FreeSurfer colour table. None keeps the names that the store has, and
            `[]` removes them.
    """

    suffix: str | None = None
    series: str | None = None
    match: str | None = None
    pick: Literal["ask", "first", "last"] = "ask"
    subject: str | None = None
    folders: Literal["ask", "subjects", "groups", "visits"] = "ask"
    endings: Literal["ask", "subjects", "visits"] = "ask"
    volume: Count | Literal["all"] | None = None
    slab: Count | None = None
    skip_bad: bool = False
    encoding: str | None = None
    max_voxels: Positive = 1_500_000_000
    label_names: tuple[str, ...] | None = None

    @field_validator("label_names", mode="before")
    @classmethod
    def _split_label_names(cls, value: Any) -> Any:
        """Split text such as "1=lesion,2=oedema" before each label, as a name may hold commas."""
        return re.split(r",(?=\s*[0-9]+\s*=)", value) if isinstance(value, str) else value

    @field_validator("subject")
    @classmethod
    def _check_subject_pattern(cls, pattern: str | None) -> str | None:
        """Check that `input.subject` is a valid regular expression."""
        try:
            return pattern and re.compile(pattern).pattern
        except re.error as error:
            raise ValueError(f"Give a regular expression, such as P[0-9]+ ({error})") from None

    @field_validator("encoding")
    @classmethod
    def _normalise_encoding(cls, name: str | None) -> str | None:
        """Return Python's standard name for `input.encoding`, and refuse an unknown encoding."""
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("Name a code page such as cp1250 or shift_jis") from None


class DataConfig(Section):
    """The `data` settings: how scans are turned into LR and HR pairs, and split by subject.

    A store (the prepared data set) is made with these settings and records them. Keys with three
    values for the axes have the through-plane axis last.

    Attributes:
        factor: The downsampling factor from the HR to the LR grid along each axis.
        kernel: The downsampling kernel: `box`, `linear`, `gaussian` or `kspace`.
        spacing: The voxel size in mm to which HR scans are resampled first. For `predict`, the
            voxel size of the output. None does not resample.
        slice_spacing: The distance in mm between simulated thick slices, in place of `factor`.
            `kernel` is then the slice profile. For any-spacing models and interpolations.
        thickness: The thickness of those simulated slices in mm. None means `slice_spacing`.
        noise: The level of Rician noise added to simulated LR scans, as a fraction of the brightest
            tissue's intensity. None adds no noise.
        plane: The plane of the slices: `axial`, `coronal` or `sagittal`. `auto` takes the acquired
            plane if the slices are 1.5 times as thick as the pixels are wide, and otherwise axial.
        trim_slices: The number of slices to drop at each end of a scan.
        max_background: Slices with a larger fraction of background than this are dropped.
        apply_mask: Whether to set everything outside a supplied mask to zero.
        match_intensity: Whether to scale an acquired LR scan to its HR scan's mean intensity.
        split: The proportions of training, validation and test subjects.
        seed: The seed of the split and of the cross-validation folds. None means the top-level
            `seed`.
        stratify_by: A column of the manifest, such as `site`. The subjects with each of its values
            are then divided in the proportions of `split`.
        hold_out: A column of the manifest and one of its values, as in `site=Oslo`. The subjects
            with that value are the test split. The first two shares of `split` divide the others.
    """

    factor: Annotated[tuple[Factor, Factor, Factor], Three] = (4, 4, 4)
    kernel: Kernel = "box"
    spacing: Annotated[tuple[PositiveFloat, PositiveFloat, PositiveFloat], Three] | None = None
    slice_spacing: PositiveFloat | None = None
    thickness: PositiveFloat | None = None
    noise: Fraction | None = None
    plane: Literal["auto", Plane] = "auto"
    trim_slices: Count = 5
    max_background: Fraction = 0.95
    apply_mask: bool = True
    match_intensity: bool = True
    split: Annotated[tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat], Three] = (7, 1, 2)
    seed: Count | None = None
    stratify_by: Heading | None = None
    hold_out: Annotated[str, AfterValidator(_as_column_and_value)] | None = None

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Refuse `data` settings that contradict each other, or leave nothing to learn."""
        if not any(self.split):
            raise ValueError("data.split needs a share above 0, as in [7,1,2]")
        if self.hold_out and not any(self.split[:2]):
            raise ValueError("data.hold_out needs a training or validation share in data.split")
        if self.thickness and not self.slice_spacing:
            raise ValueError("data.thickness needs data.slice_spacing, the distance between slices")
        if self.slice_spacing and self.factor != DataConfig().factor:
            raise ValueError("data.slice_spacing replaces data.factor. Give one")
        if max(self.factor) == 1:
            raise ValueError("data.factor must be above 1 on at least one axis")
        return self

    def describe(self) -> str:
        """Return a phrase for reports on how LR scans are simulated: factor, kernel and noise."""
        if self.slice_spacing:
            thickness = self.thickness or self.slice_spacing
            sampling = f"Slices of {thickness:g} mm every {self.slice_spacing:g} mm"
        else:
            sampling = f"Factor {' × '.join(map(str, self.factor))}"
        return f"{sampling}, {self.kernel} kernel" + (
            f", {self.noise:.1%} noise" if self.noise else ""
        )


class AcquisitionConfig(Section):
    """The `acquisition` settings: the random scan protocols and augmentations used in training.

    Only the any-spacing models read these keys. Each of their training samples is an HR patch with
    random intensity augmentation and a randomly simulated acquisition.

    Attributes:
        on_device: Whether the scans are simulated on the training device. False gives the slower
            simulation of srdbm 0.1, which has no tumours, vessels, interleaving or enlargement.
        max_spacing: The largest distance between slices, in HR voxels.
        usual_spacing: The most likely distance between slices, as the peak of a triangular
            distribution. None samples the distance uniformly from 1 to `max_spacing`.
        max_gap: The largest gap between slices, as a fraction of the slice thickness.
        max_pixel: The largest in-plane pixel size of a simulated 3D sequence, in HR voxels. The
            pixels of a 2D sequence are also limited to 2.
        max_noise: The most noise added to the LR image, as a fraction of the brightest tissue's
            intensity.
        volume_share: The fraction of samples that simulate a 3D sequence, with any of the four
            kernels. The other samples simulate a 2D multi-slice sequence.
        contrast_share: The fraction of samples that get a random tissue contrast.
        head_share: The fraction of samples whose masked background gets a synthetic scalp and air.
        lesion_share: The fraction of samples that get synthetic bright or dark lesions.
        tumour_share: The fraction of samples that get large lesions, often with a rim.
        vessel_share: The fraction of samples that get synthetic bright or dark vessels.
        interleave_share: The fraction of 2D sequences whose odd and even slices differ in
            brightness or position. The model learns to remove such differences.
        bias: The most that the logarithm of the random bias field varies over 60 HR voxels.
        max_grain: The most noise added to the HR image itself, as a fraction of the brightest
            tissue's intensity.
        max_shrink: The largest factor by which the anatomy is scaled down. About a third of the
            samples are scaled down.
        max_enlargement: The largest factor by which the anatomy is scaled up, as on a finer output
            grid. A fifth of the samples are scaled up.
    """

    on_device: bool = False
    max_spacing: Annotated[float, Field(ge=1, le=32)] = 7.5
    usual_spacing: Annotated[float, Field(ge=1, le=32)] | None = None
    max_gap: NonNegativeFloat = 0.35
    max_pixel: Annotated[float, Field(ge=1, le=32)] = 4.5
    max_noise: Fraction = 0.06
    volume_share: Fraction = 0.15
    contrast_share: Fraction = 0.5
    head_share: Fraction = 0.25
    lesion_share: Fraction = 0.2
    tumour_share: Fraction = 0
    vessel_share: Fraction = 0
    interleave_share: Fraction = 0
    bias: Fraction = 0.25
    max_grain: Fraction = 0.07
    max_shrink: Annotated[float, Field(ge=1, le=4)] = 1.4
    max_enlargement: Annotated[float, Field(ge=1, le=4)] = 1


class MethodConfig(Section):
    """The `method` settings: which super-resolution method to train, and its losses.

    Most methods read only some of these keys. A slab is a 3D patch of adjacent slices.

    Attributes:
        name: The method, such as `srdbm`, `regression-3d`, `any-spacing` or `swinir`. With
            `bicubic` or `tricubic`, a pipeline skips training.
        clip: Whether to clip the input, target and output to the intensity window, as the paper
            does.
        timesteps: The number of time steps T of a diffusion method.
        nu: The noise level ν of the diffusion bridge.
        l1_weight: The weight of the L1 loss. For CycleGAN, the weight of the cycle loss.
        l1_smoothing: The L1 loss is quadratic for errors below this value, on the [−1, 1] intensity
            scale. 0 gives the plain L1 loss.
        lpips_weight: The weight of the LPIPS perceptual loss.
        losses: The weights of further losses to add to the method's own, as in
            `method.losses.l2=0.5`. The names are `l1`, `l2`, `lpips` and those from plugins.
        lpips_axes: For slab models, the axes across which slices are taken for the LPIPS loss. Axis
            2 is the through-plane axis.
        lpips_stride: For slab models, the LPIPS loss takes every n-th slice. The default is prime,
            so that the slices fall at every position within an LR voxel.
        endpoint: For slab models, the interpolation that enlarges the LR image to the HR grid:
            `nearest` or `tricubic`.
        terminal_share: The fraction of training samples whose time step is forced to t = T, the LR
            end of the bridge. At 1, a slab network is a plain regression with no sampling steps.
        own_states: Whether the bridge's training states are made from the model's first estimate of
            the HR image, instead of from the true HR image.
        own_steps: For two-stage bridges, the number of sampling steps that lead to each training
            state.
        uncertainty: How each voxel's uncertainty is estimated. With `scale`, a slab model
            predicts the size of its error. With `flips`, it is the spread over `sample.flips`.
        vgg19: The path of torchvision's VGG19 weights, for SPSR's feature loss. None uses VGG16.
    """

    name: str = "srdbm"
    clip: bool = False
    timesteps: Annotated[Positive, Field(le=1_000_000)] = 100
    nu: NonNegativeFloat = 1e-4
    l1_weight: NonNegativeFloat = 4.0
    l1_smoothing: NonNegativeFloat = 0
    lpips_weight: NonNegativeFloat = 1.0
    lpips_axes: Annotated[Axes, Field(min_length=1)] = (2,)
    lpips_stride: Positive = 7
    endpoint: Literal["nearest", "tricubic"] = "nearest"
    terminal_share: Fraction = 0
    own_states: bool = False
    own_steps: Positive = 3
    uncertainty: Literal["none", "scale", "flips"] = "none"
    vgg19: str | None = None
    losses: Annotated[dict[str, NonNegativeFloat], Hashable] = _HashableDict()


class NetworkConfig(Section):
    """The `network` settings: the architecture and size of the network.

    Each method reads only the keys of its own architecture. A slab network works on 3D patches of
    adjacent slices, first on the LR grid and then on a finer grid.

    Attributes:
        name: A network that a plugin registers. It is 3D for the method `custom`, and 2D if it
            replaces the U-Net of `srdbm`.
        options: The arguments of that network, or of a plugin's method, as in
            `network.options.width=8`.
        kind: For the `srdbm` family, the paper's 2D U-Net (`unet`) or the 3D network (`slab`).
        width: The number of channels at a U-Net's first level, or on a slab network's LR grid.
        multipliers: The channels at each level, as multiples of `width`. For SPSR, these are the
            levels of the discriminators.
        blocks: The number of residual blocks per U-Net level, or on a slab network's LR grid. For
            CycleGAN and SPSR, the total number.
        heads: The number of attention heads, for SR-DBM's U-Nets and SwinIR.
        head_width: The channels per attention head, for SR-DBM's U-Nets, I2SB and Res-SRDiff.
        groups: The number of groups in group normalisation.
        fine_width: The number of channels on a slab network's finer grid.
        fine_blocks: The number of residual blocks on that finer grid. The any-spacing network has
            this many both before and after its coarser grid.
        step_width: The channels of a second network that takes the sampling steps after the first.
            A value above 0 makes the model a two-stage bridge.
        version: The design of the any-spacing network. 2 has normalised gates and learns faster.
            1 is that of srdbm 0.1.
        attention_levels: For I2SB and Res-SRDiff, the U-Net levels with attention, from 0. The
            middle of the U-Net always has attention.
        depths: For SwinIR, MambaIR and `emamba`, the number of blocks in each residual group.
        expansion: The channels of a Mamba selective scan, as a multiple of `width`.
        state_size: The number of states per channel in a Mamba selective scan.
    """

    name: str | None = None
    options: Annotated[dict[str, Any], Hashable] = _HashableDict()
    kind: Literal["unet", "slab"] = "unet"
    width: Positive = 64
    multipliers: Sizes = (1, 2, 4, 8)
    blocks: Positive = 2
    heads: Positive = 4
    head_width: Positive = 32
    groups: Positive = 8
    fine_width: Positive = 16
    fine_blocks: Count = 1
    step_width: Count = 0
    version: Annotated[int, Field(ge=1, le=2)] = 1
    attention_levels: Annotated[tuple[Count, ...], BeforeValidator(_as_list)] = ()
    depths: Sizes = (6, 6, 6, 6, 6, 6)
    expansion: Annotated[float, Field(ge=1)] = 1
    state_size: Positive = 16

    @property
    def scan_width(self) -> int:
        """The number of channels in a Mamba selective scan, which is `expansion` times `width`."""
        return int(self.expansion * self.width)


class TrainConfig(Section):
    """The `train` settings: the run's length, the samples, the optimiser and the use of hardware.

    Training ends at the first of `steps`, `epochs` and `minutes` to be reached. Without any of
    them, it lasts 100 epochs. If you set one of the three, the preset's values for all three are
    dropped. `predict_in_tiles`, and the keys from `engine` on, may change when a run is resumed.

    Attributes:
        steps: The length of training in optimiser steps.
        epochs: The length of training in passes over the training samples.
        minutes: The length of training in minutes of training time, summed across requeues. The
            result then depends on the machine's speed.
        patience: The number of validations in a row without improvement that ends the run early.
            None never ends it early.
        min_delta: For `patience`, how much the score must gain to count as an improvement, in the
            metric's own unit, such as dB.
        best_metric: The validation metric for `patience` and for the best checkpoint: `psnr`,
            `ssim`, `gmsd`, `lpips`, `psnr_mask` or a plugin's metric.
        final_model: Which checkpoint becomes the run's model: the `last` or the `best`.
        first_stage: A trained model, such as a run's folder, whose network becomes the frozen first
            step of a two-stage bridge.
        global_batch: The number of samples per step, summed over all ranks.
        crop: The side of random in-plane crops in HR pixels, rounded up to whole LR voxels. With
            None, whole slices are used, padded to the size of the largest.
        crop_depth: The number of HR slices in a slab (a 3D training patch). For any-spacing models,
            the number at the mean slice spacing.
        foreground_crops: Whether to centre the crops on anatomy.
        predict_in_tiles: Whether a trained 2D model takes `crop` as its default `sample.tile`.
        shifts: Whether to degrade each sample anew on a randomly shifted LR grid. This has no
            effect on acquired pairs, with `data.noise`, or with the `kspace` kernel.
        flips: The axes to flip at random. Axis 0 is left to right, except in sagittal slices.
        optimiser: `adam`; `radam`, which rectifies Adam's early steps; or `muon`, which
            orthogonalises the updates of hidden weight matrices.
        lr: The peak learning rate.
        decay: How the learning rate falls: `cosine` or `linear` to 0, `exponential` by 1% every
            1,000 steps, or not at all (`constant`).
        decay_start: The fraction of the run that passes before a cosine or linear decay begins.
        halve_at: The fractions of the run at which the learning rate is also halved.
        weight_decay: The L2 penalty: this multiple of each weight is added to its gradient.
        muon_layers: The layers whose weights Muon updates: the `hidden` ones, or `all`, which
            includes the first and the last.
        muon_decay: Decoupled weight decay, as in AdamW, for the matrices that Muon updates. Each
            step shrinks them by this value times the learning rate.
        betas: The optimiser's decay rates for the first and second moments of the gradient.
        warmup_steps: The number of steps of linear learning-rate warm-up, before the decay.
        clip_norm: The norm to which the gradient is clipped. None does not clip.
        ema_decay: The decay of the weights' exponential moving average. The averaged weights are
            the model that is kept.
        ema_warmup: Whether to cap `ema_decay` at step / (step + 10), which suits short runs.
        precision: The number format: `fp32`, `bf16` or `fp16`. `auto` is bf16 where the hardware
            has it, and otherwise fp16 on a GPU and fp32 on a CPU.
        validate_every: The number of steps between validations. There is also one at the end.
            Each validation also saves a checkpoint.
        validation_slices: The number of slices per validation, spread evenly over the val split.
        engine: The data-parallel engine: PyTorch's `ddp`, or DeepSpeed's `zero1`, `zero2` or
            `zero3`, which need the `deepspeed` extra.
        device: Where to train: `cpu` or `cuda`. `auto` takes a GPU if there is one, and stops if it
            cannot use the GPUs that Slurm allocated.
        micro_batch: The most samples that a rank processes at once. Larger batches use gradient
            accumulation. `auto` measures how many samples fit in memory.
        memory_gb: The memory per rank in GB that `micro_batch=auto` may use. None means the free
            memory.
        activation_checkpointing: Whether to save memory by running each block again in the backward
            pass.
        compile: Whether to compile each block of the network. This needs a C++ compiler, and does
            not work with `zero3`.
        deterministic: Whether to use only deterministic kernels. False lets cuDNN choose faster
            kernels, and gives up bit-exact resuming on GPUs.
        workers: The number of data-loading threads per rank. On a GPU, a number above 0 is raised
            to the rank's spare cores, up to 8.
        stage_dir: A node-local folder to which the training shards are copied first.
        log_every: The number of steps between writes of `metrics.jsonl`, which is also written
            every 15 seconds. Every step is recorded.
        checkpoint_every: The most steps between checkpoints.
        checkpoint_minutes: The most minutes between checkpoints.
        keep_checkpoints: The number of latest checkpoints to keep, at least 2. The best checkpoint,
            and those that an extension would return to, are kept as well.
        max_bad_steps: The number of consecutive non-finite steps that ends the run.
        stall_seconds: The seconds that a rank may take over one step before the job is ended. A
            first step that compiles gets four times as long.
        check_plugins: Whether to try a plugin's code on the CPU before any job starts: a training
            step, and each metric, also in `evaluate`. Switch it off for code that needs a GPU.
        allow_code_change: Whether a run may resume although its plugins' code has changed.
    """

    steps: Positive | None = None
    epochs: PositiveFloat | None = None
    minutes: PositiveFloat | None = None
    patience: Positive | None = None
    min_delta: NonNegativeFloat = 0
    best_metric: str = "psnr"
    final_model: FinalModel = "last"
    first_stage: str | None = None
    global_batch: Positive = 16
    crop: Annotated[int, Field(ge=8)] | None = None
    crop_depth: Positive = 48
    foreground_crops: bool = False
    predict_in_tiles: bool = False
    shifts: bool = False
    flips: Axes = ()
    optimiser: Literal["adam", "radam", "muon"] = "adam"
    lr: PositiveFloat = 2e-4
    decay: Literal["cosine", "linear", "constant", "exponential"] = "cosine"
    decay_start: Decay = 0
    halve_at: Annotated[tuple[Fraction, ...], BeforeValidator(_as_list)] = ()
    weight_decay: NonNegativeFloat = 0
    muon_layers: Literal["hidden", "all"] = "hidden"
    muon_decay: NonNegativeFloat = 0
    betas: tuple[Decay, Decay] = (0.9, 0.999)
    warmup_steps: Count = 1000
    clip_norm: PositiveFloat | None = None
    ema_decay: Decay = 0.9995
    ema_warmup: bool = True
    precision: Precision = "auto"
    validate_every: Positive = 2000
    validation_slices: Count = 16

    engine: Engine = "ddp"
    device: Device = "auto"
    micro_batch: Positive | Literal["auto"] = "auto"
    memory_gb: PositiveFloat | None = None
    activation_checkpointing: bool = False
    compile: bool = False
    deterministic: bool = True
    workers: Count = 2
    stage_dir: str | None = None
    log_every: Positive = 20
    checkpoint_every: Positive = 2000
    checkpoint_minutes: PositiveFloat = 20
    keep_checkpoints: Annotated[int, Field(ge=2)] = 2
    max_bad_steps: Positive = 25
    stall_seconds: PositiveFloat = 900
    check_plugins: bool = True
    allow_code_change: bool = False

    @model_validator(mode="before")
    @classmethod
    def _default_run_length(cls, given: Any) -> Any:
        """Set the run's length to 100 epochs if no steps, epochs or minutes are given."""
        if isinstance(given, dict) and all(given.get(key) is None for key in RUN_LENGTH_KEYS):
            return given | {"epochs": 100}
        return given


class SampleConfig(Section):
    """The `sample` settings: how a trained model predicts, in validation, evaluation and use.

    For `steps`, `flips`, `consistent` and `tile`, a model keeps the value that it was trained with,
    unless another value is given.

    Attributes:
        steps: The number of sampling steps of a diffusion method.
        flips: The prediction is averaged over all flips of these axes. Each axis doubles the time.
        consistent: Whether to project the output so that degrading it gives the LR input again.
        tile: The side in HR pixels of the overlapping squares in which a 2D model predicts. None
            predicts whole slices.
        batch: The number of slices, or tiles of slices, that a 2D model predicts at once.
        memory_gb: The memory in GB in which a 3D model should predict. On a CPU, its tiles get what
            the libraries and the volumes leave of this, but at least half. None gives the tiles
            half of the free memory, and at most 1.3 GB without a GPU.
        precision: The number format, with the same choices as `train.precision`.
        device: Where to predict: `cpu` or `cuda`. `auto` takes a GPU if there is one.
    """

    steps: Positive = 10
    flips: Axes = ()
    consistent: bool = False
    tile: Positive | None = None
    batch: Positive = 4
    memory_gb: PositiveFloat | None = None
    precision: Precision = "auto"
    device: Device = "auto"


class EvalConfig(Section):
    """The `eval` settings: which subjects and slices an evaluation scores, and with which tests.

    Attributes:
        split: The subjects to score: `test`, `val` or `train`. Use `val` when tuning settings.
        slice_stride: Every n-th kept slice is scored. A stride that shares a divisor with the
            through-plane factor biases the scores, and gets a warning.
        whole_volume: Whether to also score the two other planes, the consistency error and the
            uncertainty. If False, a 2D model restores only the scored slices, unless `sample.flips`
            or `sample.consistent` needs the whole volume.
        lesions: Whether to measure how well small synthetic lesions are recovered, and to count
            invented spots. Each scan is then predicted twice.
        extra_metrics: The metrics from plugins to score as well, by name. Each comes from
            `plugins`, or else from the evaluated model's own plugins, which needs `--trust-code`.
        group_by: A column of the manifest, such as `site`. The scores are then also reported for
            each of its values.
    """

    split: Split = "test"
    slice_stride: Positive = 1
    whole_volume: bool = True
    lesions: bool = False
    extra_metrics: Names = ()
    group_by: Annotated[str, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check_lesions_have_volume(self) -> Self:
        """Refuse the lesion test unless whole volumes are predicted."""
        if self.lesions and not self.whole_volume:
            raise ValueError("eval.lesions needs eval.whole_volume=true")
        return self


class TrackingConfig(Section):
    """The `tracking` settings: whether and how work is logged to MLflow.

    Attributes:
        enabled: Whether to log to MLflow.
        experiment: The name of the MLflow experiment.
        check: Whether to refuse to queue Slurm jobs while MLflow or its artefact store is unusable.
        patience_seconds: The seconds that finished work waits for MLflow to take its results.
    """

    enabled: bool = True
    experiment: Annotated[str, Field(min_length=1)] = "srdbm"
    check: bool = True
    patience_seconds: PositiveFloat = 120
