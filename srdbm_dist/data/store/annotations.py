"""A store's annotations: its scans' label maps, the labels' names, and other manifest columns.

Annotations affect neither training nor a store's fingerprint. They are kept apart from the scans,
in `annotations.json` and `labels/`, so that they can be changed while jobs are using the store.
"""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, Field

from srdbm_dist.config.records import read_record, write_record
from srdbm_dist.utils.files import json_digest

ANNOTATIONS = "annotations.json"
LABELS = "labels"
_CURE = "Delete it, and run `srdbm prepare` again with the manifest and input.label_names."


class LabelRecord(BaseModel):
    """The hashes of one scan's label map.

    Attributes:
        digest: A hash of the label map and of the scan that it was placed on. It names the stored
            file, so a reader can never get another map than the one it has the record of.
        input_digest: The `input_digest` of the scan that the map was placed on.
        file_stamp: A hash of the map's input files, which shows without decoding them that they
            are unchanged.
    """

    digest: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
    input_digest: str
    file_stamp: str


class Annotations(BaseModel):
    """The content of a store's `annotations.json`.

    Attributes:
        columns: The text in each scan's other manifest columns, by scan id and then by heading.
        labels: The record of each scan's label map, by scan id.
        label_names: The names of labels, by their values.
    """

    columns: dict[str, dict[str, str]] = {}
    labels: dict[str, LabelRecord] = {}
    label_names: dict[int, str] = {}

    @classmethod
    def read(cls, store: Path) -> Self:
        """Read the annotations in a store's folder, which are empty if it has no such file.

        Raises:
            UserError: The file is damaged.
        """
        path = store / ANNOTATIONS
        return read_record(path, cls, _CURE)[0] if path.exists() else cls()

    def write(self, store: Path) -> None:
        """Replace the annotations in a store's folder, and delete the label maps that they lack."""
        if self.digest or (store / ANNOTATIONS).exists():
            write_record(store / ANNOTATIONS, self.model_dump(mode="json"))
        used = {labels_path(store, record.digest) for record in self.labels.values()}
        for path in set((store / LABELS).glob("?" * 64 + ".npz")) - used:
            path.unlink(missing_ok=True)

    @property
    def digest(self) -> str | None:
        """A hash of all the annotations, or None if there are none."""
        content = self.model_dump(mode="json")
        return json_digest(content) if any(content.values()) else None


def labels_path(store: Path, digest: str) -> Path:
    """Return the file in a store's folder that holds the label map with a given digest."""
    return store / LABELS / f"{digest}.npz"
