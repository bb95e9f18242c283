"""Sorting DICOM files into series by their contents, as anonymisers may have changed any UID."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from srdbm_dist.io.dicom.headers import Image, read_image
from srdbm_dist.utils.grouping import grouped


@dataclass(frozen=True, eq=False)
class Series:
    """Its text may name the patient: it is for choosing, never for storing."""

    images: list[Image]
    has_own_uid: bool = True

    @property
    def first(self) -> Image:
        return self.images[0]

    @cached_property
    def uid(self) -> str:
        return min(image.series_uid for image in self.images)

    @cached_property
    def study(self) -> str:
        return min(image.study for image in self.images)

    @cached_property
    def visit(self) -> str:
        """The same for the series of one study, even where each file has its own study UID."""
        is_kept = self.study and all(image.study == self.study for image in self.images)
        return self.study if is_kept else self.first.date or str(self.folder)

    @cached_property
    def folder(self) -> Path:
        return Path(os.path.commonpath({image.path.parent for image in self.images}))

    @property
    def handle(self) -> str:
        """What `input.series` finds it by, among the series of its folder."""
        return self.uid if self.has_own_uid else self._digest

    @property
    def _digest(self) -> str:
        return hashlib.sha256(repr((self.uid, _heading(self.first))).encode()).hexdigest()[:16]

    @property
    def is_magnitude(self) -> bool:
        return not all(image.contrast.part for image in self.images)

    def __str__(self) -> str:
        count = sum(image.frames for image in self.images)
        return f'series {self.first.series_number} "{self.first.description}" ({count} images)'

    def matches(self, wanted: str) -> bool:
        """By number, by UID, or by the whole description, which may have wildcards."""
        description, pattern = self.first.description.casefold(), wanted.casefold()
        is_named = wanted in (str(self.first.series_number), self.uid, self._digest)
        return is_named or description == pattern or fnmatchcase(description, pattern)


def find_series(files: Iterable[Path]) -> list[Series]:
    """The image series among `files`, in order of acquisition. Other files are passed over."""
    images = filter(None, map(read_image, files))
    alike = grouped(images, lambda image: (image.series_uid, _heading(image))).values()
    pieces = [piece for each in alike for piece in _parted_by_folder(each)]
    whole = [Series(_without_copies(each)) for each in _joined(pieces)]
    uses = Counter(series.uid for series in whole)
    found = [Series(each.images, bool(each.uid) and uses[each.uid] == 1) for each in whole]
    return sorted(found, key=lambda each: (each.first.date, each.first.series_number, each.uid))


def _heading(image: Image) -> tuple[str, int, str]:
    return image.patient, image.series_number, image.description


def _number(image: Image) -> Hashable:
    return image.moment.instance or image.planes[:1], image.contrast, image.moment.acquisition


def _place(image: Image) -> Hashable:
    return image.planes[:1]


def _parted_by_folder(images: list[Image]) -> Iterator[list[Image]]:
    """One UID in several folders is a series in parts, a copy, or an anonymiser's UID for all."""
    folders = grouped(images, lambda image: image.path.parent)
    if len(folders) == 1 or not _differ_where_numbered_alike(images):
        yield images
    else:
        yield from folders.values()


def _differ_where_numbered_alike(images: list[Image]) -> bool:
    for same in grouped(images, _number).values():
        one_a_folder = list({image.path.parent: image for image in same}.values())
        if len(set(map(_place, one_a_folder))) > 1 or len(_distinct(one_a_folder)) > 1:
            return True
    return False


def _joined(pieces: list[list[Image]]) -> Iterator[list[Image]]:
    """Pieces in one folder that differ only in their UIDs, and fill each other's gaps."""

    def kin(piece: list[Image]) -> Hashable:
        first = piece[0]
        return first.path.parent, _heading(first), first.date[:8], first.rows, first.columns

    for family in grouped(pieces, kin).values():
        are_slices = all(len(piece) == 1 and _is_one_slice(piece[0]) for piece in family)
        if are_slices or (_are_disjoint(family, _number) and _are_disjoint(family, _place)):
            yield [image for piece in family for image in piece]
        else:
            yield from family


def _is_one_slice(image: Image) -> bool:
    return image.frames == 1 and "MOSAIC" not in image.kinds


def _are_disjoint(pieces: list[list[Image]], key: Callable[[Image], Hashable]) -> bool:
    keys = [set(map(key, piece)) for piece in pieces]
    return len(set().union(*keys)) == sum(map(len, keys))


def _without_copies(images: list[Image]) -> list[Image]:
    alike = grouped(images, lambda image: (_place(image), image.contrast, image.moment))
    return [image for same in alike.values() for image in _distinct(same)]


def _distinct(images: list[Image]) -> list[Image]:
    """A copy may have been given a new UID, and all slices one, so the pixels decide."""
    if len(images) == 1 or any(image.is_truncated for image in images):
        return images
    if len({image.uid for image in images}) == 1 and len({image.encoding for image in images}) > 1:
        return images[:1]
    return [copies[0] for copies in grouped(images, Image.pixel_digest).values()]
