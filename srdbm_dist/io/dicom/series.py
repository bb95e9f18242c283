"""Grouping DICOM files into series by their headers and pixels.

UIDs alone are not trusted, because an anonymiser may have removed or changed any of them.
"""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from srdbm_dist.io.dicom.headers import DicomImage, read_dicom_image
from srdbm_dist.utils.grouping import group_by


@dataclass(frozen=True, eq=False)
class DicomSeries:
    """The DICOM image files that make up one series.

    The headers' text may name the patient, so use it to choose a series and never store it.

    Attributes:
        images: The headers of the series' files, without duplicates.
        has_unique_uid: Whether the series has a UID that no other series found with it shares.
    """

    images: list[DicomImage]
    has_own_uid: bool = True

    @property
    def first(self) -> DicomImage:
        """The header of the series' first file, which gives the fields that all its files share."""
        return self.images[0]

    @cached_property
    def uid(self) -> str:
        """The series' SeriesInstanceUID, or the smallest one if its files differ."""
        return min(image.series_uid for image in self.images)

    @cached_property
    def study(self) -> str:
        """The series' StudyInstanceUID, or the smallest one if its files differ."""
        return min(image.study for image in self.images)

    @cached_property
    def visit(self) -> str:
        """A key that is equal for all series of one imaging session (a DICOM study).

        It is the study UID. If that is missing or differs between files, it is the study's date and
        time, or failing that the series' folder.
        """
        has_one_study_uid = self.study and all(image.study == self.study for image in self.images)
        return self.study if has_one_study_uid else self.first.date or str(self.folder)

    @cached_property
    def folder(self) -> Path:
        """The deepest folder that contains all of the series' files."""
        return Path(os.path.commonpath({image.path.parent for image in self.images}))

    @property
    def selector(self) -> str:
        """The value of `input.series` that selects this series among those in its folder.

        It is the series' UID if that is unique, and otherwise a hash of identifying header fields.
        """
        return self.uid if self.has_own_uid else self._digest

    @property
    def _digest(self) -> str:
        """A short hash of the series' UID, patient, number and description."""
        return hashlib.sha256(repr((self.uid, _series_key(self.first))).encode()).hexdigest()[:16]

    @property
    def is_magnitude(self) -> bool:
        """Whether the series has a magnitude image, and not only phase, real or imaginary ones."""
        return not all(image.contrast.part for image in self.images)

    def __str__(self) -> str:
        count = sum(image.frames for image in self.images)
        return f'series {self.first.series_number} "{self.first.description}" ({count} images)'

    def matches(self, wanted: str) -> bool:
        """Return whether a value of `input.series` selects this series.

        The value may be the series' number, UID or selector hash, or its whole description, in any
        letter case and with wildcards.
        """
        description, pattern = self.first.description.casefold(), wanted.casefold()
        is_named = wanted in (str(self.first.series_number), self.uid, self._digest)
        return is_named or description == pattern or fnmatchcase(description, pattern)


def find_series(files: Iterable[Path]) -> list[DicomSeries]:
    """Group files into DICOM image series, and return the series in order of acquisition.

    Duplicates, and files that are not DICOM images, are ignored.
    """
    images = filter(None, map(read_dicom_image, files))
    alike = group_by(images, lambda image: (image.series_uid, _series_key(image))).values()
    pieces = [piece for group in alike for piece in _split_by_folder(group)]
    merged = [DicomSeries(_drop_duplicates(group)) for group in _merge_pieces(pieces)]
    uid_counts = Counter(series.uid for series in merged)
    found = [
        DicomSeries(series.images, bool(series.uid) and uid_counts[series.uid] == 1)
        for series in merged
    ]
    return sorted(
        found, key=lambda series: (series.first.date, series.first.series_number, series.uid)
    )


def _series_key(image: DicomImage) -> tuple[str, int, str]:
    """Return the patient, series number and description, which all files of a series share."""
    return image.patient, image.series_number, image.description


def _numbering_key(image: DicomImage) -> Hashable:
    """Return a key for an image's number within its series, using its position if it has none."""
    return image.moment.instance or image.planes[:1], image.contrast, image.moment.acquisition


def _position_key(image: DicomImage) -> Hashable:
    """Return a key for the position and orientation of an image's first frame."""
    return image.planes[:1]


def _split_by_folder(images: list[DicomImage]) -> Iterator[list[DicomImage]]:
    """Yield images that share a series UID as one group, or per folder if the folders conflict.

    One UID in several folders may be a series stored in parts, a copy of a series, or different
    series to which an anonymiser gave the same UID. Only the last case is split.
    """
    folders = group_by(images, lambda image: image.path.parent)
    if len(folders) == 1 or not _folders_conflict(images):
        yield images
    else:
        yield from folders.values()


def _folders_conflict(images: list[DicomImage]) -> bool:
    """Return whether equally numbered images in different folders differ in position or pixels."""
    for same in group_by(images, _numbering_key).values():
        one_per_folder = list({image.path.parent: image for image in same}.values())
        if (
            len(set(map(_position_key, one_per_folder))) > 1
            or len(_distinct_images(one_per_folder)) > 1
        ):
            return True
    return False


def _merge_pieces(pieces: list[list[DicomImage]]) -> Iterator[list[DicomImage]]:
    """Yield the images of each series, merging groups that an anonymiser gave different UIDs.

    Groups in one folder are merged if their headers otherwise agree, and either each group is a
    single slice or no two groups share an image number or a position.
    """

    def merge_key(piece: list[DicomImage]) -> Hashable:
        first = piece[0]
        return first.path.parent, _series_key(first), first.date[:8], first.rows, first.columns

    for family in group_by(pieces, merge_key).values():
        are_slices = all(len(piece) == 1 and _is_one_slice(piece[0]) for piece in family)
        if are_slices or (
            _are_disjoint(family, _numbering_key) and _are_disjoint(family, _position_key)
        ):
            yield [image for piece in family for image in piece]
        else:
            yield from family


def _is_one_slice(image: DicomImage) -> bool:
    """Return whether a DICOM file holds one slice, as opposed to several frames or a mosaic."""
    return image.frames == 1 and "MOSAIC" not in image.kinds


def _are_disjoint(pieces: list[list[DicomImage]], key: Callable[[DicomImage], Hashable]) -> bool:
    """Return whether no value of a key occurs in more than one of the groups of images."""
    keys = [set(map(key, piece)) for piece in pieces]
    return len(set().union(*keys)) == sum(map(len, keys))


def _drop_duplicates(images: list[DicomImage]) -> list[DicomImage]:
    """Return a series' images without duplicate files."""
    alike = group_by(images, lambda image: (_position_key(image), image.contrast, image.moment))
    return [image for same in alike.values() for image in _distinct_images(same)]


def _distinct_images(images: list[DicomImage]) -> list[DicomImage]:
    """Return one image for each distinct pixel content among possible duplicates.

    The pixels decide, because a copy may have a new UID, and different slices may share one. Files
    with one UID in several encodings count as copies. If any file is truncated, all are kept.
    """
    if len(images) == 1 or any(image.is_truncated for image in images):
        return images
    if len({image.uid for image in images}) == 1 and len({image.encoding for image in images}) > 1:
        return images[:1]
    return [copies[0] for copies in group_by(images, DicomImage.pixel_digest).values()]
