"""The record of a set of plugins: its files' hashes, the packages it needs, and what it registers.

A run and a model card hold this record. It tells commands such as `status` and `compare` all that
they need to know, so that they never run a plugin.
"""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field

from srdbm_dist.config.method_specs import MethodSpec, find_spec
from srdbm_dist.config.method_specs.spec import Slabs
from srdbm_dist.config.plugins.registry import NAME_PATTERN
from srdbm_dist.utils.files import json_digest

# A record may come with someone else's model, so no name in it can lead out of a folder, or add an
# option to a requirements file.
_PART = r"[^/\\.\x00-\x1f]+"
_FileName = Annotated[str, Field(pattern=rf"^({_PART}/)*{_PART}\.py$")]
_Package = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$")]
_Version = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._+!-]*$")]
_Name = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]
# The fields of a `MethodSpec` that are plain values, and that matter without the method's code.
_SPEC_FIELDS = (
    *("name", "label", "keys", "caveats", "recipes"),
    *("takes_any_geometry", "draws_acquisitions", "predicts_scale", "is_adversarial"),
)


class MetricRecord(BaseModel):
    """What is needed to show and rank a plugin's metric: its label and its direction."""

    label: str
    higher_is_better: bool


class MethodRecord(BaseModel):
    """The plain values in the `MethodSpec` of a plugin's method.

    Attributes:
        margin: The margin of a 3D method's input. None for a 2D method.
        generator_prefix: The attribute of that name of the method's class.
    """

    name: str
    label: str
    keys: list[str] = []
    caveats: list[str] = []
    recipes: dict[str, str] = {}
    takes_any_geometry: bool = False
    draws_acquisitions: bool = False
    predicts_scale: bool = False
    is_adversarial: bool = False
    margin: int | None = None
    generator_prefix: str = ""

    @classmethod
    def from_spec(cls, spec: MethodSpec, generator_prefix: str = "") -> Self:
        """Record the plain values of a spec."""
        values = {key: getattr(spec, key) for key in _SPEC_FIELDS}
        margin = spec.slabs.margin if spec.slabs else None
        return cls(**values, margin=margin, generator_prefix=generator_prefix)

    def to_spec(self) -> MethodSpec:
        """Return a spec that describes the method, but has none of its checks or tile sizes."""
        slabs = None if self.margin is None else Slabs(self.margin)
        return MethodSpec(**self.model_dump(include={*_SPEC_FIELDS}), slabs=slabs)


class PluginRecord(BaseModel):
    """A description of the plugins of a run or a model, which holds none of their code.

    Attributes:
        modules: The modules to import, in order.
        files: The SHA-256 digest of each Python file, by its path within the copy of the plugins.
        requirements: The version of each installed package that the files import, by its name.
        networks: The names of the networks that the files register.
        losses: The names of the losses that the files register.
        metrics: The metrics that the files register, by name.
        methods: The methods that the files register, by name.
        in_program: What the settings use that the user's own program registered, each as a kind and
            a name, such as "network mine". No file holds that code. A metric or a method among
            these is also described in `metrics` or `methods`.
    """

    model_config = ConfigDict(frozen=True)

    modules: list[str] = []
    files: dict[_FileName, str] = {}
    requirements: dict[_Package, _Version] = {}
    networks: list[_Name] = []
    losses: list[_Name] = []
    metrics: dict[_Name, MetricRecord] = {}
    methods: dict[str, MethodRecord] = {}
    in_program: list[str] = []

    @property
    def digest(self) -> str:
        """A 12-character hash of the files' names and contents, which identifies their version."""
        return json_digest([sorted(self.modules), self.files])[:12]

    def has_method_in_files(self, name: str) -> bool:
        """Return whether the files, and not the user's own program, define a method."""
        return name in self.methods and f"method {name}" not in self.in_program

    def method_specs(self) -> list[MethodSpec]:
        """Return a spec for each recorded method, unless this process has registered it itself."""
        return [
            method.to_spec()
            for name, method in self.methods.items()
            if self.has_method_in_files(name) or not find_spec(name)
        ]
