"""The format of `result.bookmark`, from which a sampler resumes. Later releases must read it.

A bookmark is a nested dict of tensors, numbers, strings and lists of strings. It names no class,
so `torch.load(weights_only=True)` can read it. Its tensors are on the CPU, and an entry that would
be None is left out. Version 1 has these keys:

- `format` and `version`;
- `checksum`: the CRC-32 of all the other entries, computed as for a filter's checkpoint;
- `sampler`: the name of the function that wrote it;
- `fingerprint`: see `to_dict` in `fingerprint.py`. It may lack the `record` of the model;
- for MCMC, `num_particles` and `ranks`. The latter maps the number of each rank to its `stream` and
  its `chains`: see `PMMHState.to_dict` and `GibbsState.to_dict`;
- for MCMC that was interrupted in warm-up, `warmup` in place of those: the chains' `points`, and
  the `num_steps` still to take;
- for SMC^2, `theta_particles`: see `ThetaSnapshot.to_dict`. It may lack the `families`.

To change any of these, raise `VERSION` and add an entry to `bookmark_migration.UPGRADES`.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..results.checkpoint import compute_checksum
from .bookmark_migration import UPGRADES, OldChainsBookmark, OldCloudBookmark

FORMAT = "torchsmc.learning.bookmark"
VERSION = 1

Bookmark = dict[str, Any]


def pack_bookmark(contents: Mapping[str, object]) -> Bookmark:
    """Return a bookmark of today's version, which shares no memory with `contents`."""
    return _with_header(contents, VERSION)


def unpack_bookmark(bookmark: object) -> dict[str, Any]:
    """Check a bookmark, and return a copy of its contents on the CPU, in today's version.

    Raises:
        ValueError: If the bookmark is damaged, or was written by a later release.
    """
    if not isinstance(bookmark, dict) or bookmark.get("format") != FORMAT:
        raise ValueError(
            "the bookmark of this fit is damaged: it is not the dict that a sampler wrote, or its "
            "`format` has changed"
        )
    version = bookmark.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"the bookmark of this fit is damaged: its version is {version!r}")
    if version > VERSION:
        raise ValueError(
            f"the bookmark of this fit has format version {version}, newer than the version "
            f"{VERSION} that this release reads; upgrade torchsmc"
        )
    contents = _copy_to_cpu(bookmark)
    checksum = contents.pop("checksum", None)
    if type(checksum) is not int or checksum != compute_checksum(contents):
        raise ValueError(
            "the bookmark of this fit is damaged: its contents do not match its checksum"
        )
    del contents["format"], contents["version"]
    for older in range(version, VERSION):
        contents = UPGRADES[older](contents)
    return contents


class BookmarkField:
    """The `bookmark` field of a result. It turns the pickled classes of 0.3.0 into a dict.

    The conversion waits until the field is read. `__setstate__` would be too early, because
    `torch.load` fills in the tensors of a non-zip file only after it has unpickled every object.
    """

    def __get__(self, result: object, owner: type | None = None) -> Bookmark | None:
        if result is None:  # `dataclass` asks the class for the default.
            return None
        bookmark = vars(result).get("bookmark")
        if isinstance(bookmark, OldChainsBookmark | OldCloudBookmark):
            bookmark = _with_header(bookmark.to_version_1(), version=1)
            self.__set__(result, bookmark)
        return bookmark

    def __set__(self, result: object, bookmark: Bookmark | None) -> None:
        vars(result)["bookmark"] = bookmark


def _with_header(contents: Mapping[str, object], version: int) -> Bookmark:
    bookmark = {"format": FORMAT, "version": version, **_copy_to_cpu(contents)}
    return bookmark | {"checksum": compute_checksum(bookmark)}


def _copy_to_cpu(entries: Mapping[str, object]) -> dict[str, Any]:
    """Copy a nested dict, with its tensors on the CPU and without the entries that are None."""
    copy: dict[str, Any] = {}
    for key, value in entries.items():
        if isinstance(value, dict):
            copy[key] = _copy_to_cpu(value)
        elif isinstance(value, Tensor):
            copy[key] = value.detach().to("cpu", copy=True)
        elif value is not None:
            copy[key] = value
    return copy
