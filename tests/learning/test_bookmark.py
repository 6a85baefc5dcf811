"""A sampler's bookmark is a plain, versioned dict, and the classes of 0.3.0 convert to it."""

import copy
import io
import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.released.make_pickles_0_3_0 import COMPILED, EAGER, draws_of
from torchsmc.learning import bookmark, bookmark_migration
from torchsmc.learning.pmmh_sampler import blocked_warmup

RELEASED = Path(__file__).parents[1] / "released/pickles_0_3_0.pt"
SAMPLERS = ["pmmh untuned", "gibbs", "smc2"]

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")


@cache
def fit_of(name):
    return EAGER[name].fit()


def reloaded(value, *, weights_only, **save_options):
    torch.save(value, file := io.BytesIO(), **save_options)
    file.seek(0)
    return torch.load(file, weights_only=weights_only)


def assert_plain(value):
    if type(value) is dict:
        assert_plain([*value, *value.values()])
    elif type(value) is list:
        for item in value:
            assert_plain(item)
    else:
        assert type(value) in (torch.Tensor, int, float, str)


def assert_resumes_from_a_safe_load(case, fit):
    assert_plain(fit.bookmark)
    loaded = replace(fit, bookmark=reloaded(fit.bookmark, weights_only=True))
    assert_close(draws_of(case.resume(loaded)), draws_of(case.resume(fit)), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", EAGER)
def test_a_bookmark_loads_with_weights_only_and_resumes(name):
    assert_resumes_from_a_safe_load(EAGER[name], fit_of(name))


@pytest.mark.slow
def test_a_bookmark_with_paths_loads_with_weights_only_and_resumes(monkeypatch):
    monkeypatch.setattr(blocked_warmup, "_FEW_FILTERS", 0)
    monkeypatch.setattr(blocked_warmup, "_MIN_JUMP", 0)
    case = COMPILED["pmmh paths"]
    fit = case.fit()
    assert "paths" in fit.bookmark["ranks"][0]["chains"]
    assert_resumes_from_a_safe_load(case, fit)


def resume_with(name, saved):
    return EAGER[name].resume(replace(fit_of(name), bookmark=saved))


def entries(saved):
    """Yield each nested dict with each of its keys."""
    for key, value in list(saved.items()):
        yield saved, key
        if isinstance(value, dict):
            yield from entries(value)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SAMPLERS, "pmmh panel"])
def test_any_missing_or_changed_entry_is_reported_as_damage(name):
    saved = copy.deepcopy(fit_of(name).bookmark)
    for parent, key in entries(saved):
        value = parent.pop(key)
        with pytest.raises(ValueError, match="bookmark of this fit is damaged"):
            resume_with(name, saved)
        parent[key] = value + 1 if isinstance(value, torch.Tensor) else "changed"
        with pytest.raises(ValueError, match="bookmark of this fit is damaged"):
            resume_with(name, saved)
        parent[key] = value
    assert not resume_with(name, saved).interrupted


@pytest.mark.parametrize("saved", ["fit.pt", {}, torch.ones(2)], ids=["text", "empty", "tensor"])
def test_something_else_is_not_taken_for_a_bookmark(saved):
    with pytest.raises(ValueError, match="not the dict that a sampler wrote"):
        resume_with("smc2", saved)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_later_version_loads_but_asks_for_an_upgrade_to_resume(name):
    fit = fit_of(name)
    later = replace(fit, bookmark=fit.bookmark | {"version": bookmark.VERSION + 1})
    later = pickle.loads(pickle.dumps(later))
    assert repr(later) == repr(fit)
    with pytest.raises(ValueError, match=r"newer than the version .* upgrade torchsmc"):
        EAGER[name].resume(later)


def test_an_older_version_has_its_missing_keys_filled_in(monkeypatch):
    older = bookmark.pack_bookmark({"sampler": "pmmh"})
    monkeypatch.setitem(bookmark_migration.UPGRADES, bookmark.VERSION, lambda x: x | {"new": 0})
    monkeypatch.setattr(bookmark, "VERSION", bookmark.VERSION + 1)
    assert bookmark.unpack_bookmark(older) == {"sampler": "pmmh", "new": 0}


def released_fits():
    saved = torch.load(RELEASED, weights_only=False)
    return [case["fit"] for key in ("eager fits", "compiled fits") for case in saved[key].values()]


def test_a_released_bookmark_becomes_a_plain_dict_and_is_pickled_as_one():
    for fit in released_fits():
        assert b"bookmark_migration" not in pickle.dumps(fit)
        assert_plain(fit.bookmark)


def test_a_released_bookmark_converts_after_its_tensors_are_loaded():
    """In a file that is not a zip archive, the tensors' values come after all the objects."""

    class AsReleased:
        def __init__(self, fit):
            self.fit = fit

        def __reduce__(self):
            return object.__new__, (type(self.fit),), vars(self.fit)

    for fit in released_fits():
        loaded = reloaded(AsReleased(fit), weights_only=False, _use_new_zipfile_serialization=False)
        assert loaded.bookmark["checksum"] == fit.bookmark["checksum"]
