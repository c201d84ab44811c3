"""A stored result is used again only under its own settings."""

import numpy as np
import pytest

from scico_mpadmm.experiments import _store
from scico_mpadmm.experiments._store import Store


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path, "result", data=np.arange(3.0), tol=0.1)
    store.save(x=np.ones(2))
    return store


def test_same_settings_find_the_arrays(store, tmp_path):
    arrays = Store(tmp_path, "result", tol=0.1, data=np.arange(3.0)).load()
    assert {name: value.tolist() for name, value in arrays.items()} == {"x": [1, 1]}


@pytest.mark.parametrize("data, tol, version", [(4.0, 0.1, 0), (3.0, 0.2, 0), (3.0, 0.1, 1)])
def test_other_settings_or_versions_do_not(store, tmp_path, monkeypatch, data, tol, version):
    monkeypatch.setattr(_store, "FORMAT_VERSION", _store.FORMAT_VERSION + version)
    other = Store(tmp_path, "result", data=np.arange(data), tol=tol)
    assert other.load() is None
    store.path.rename(other.path)
    with pytest.warns(UserWarning, match="another format version or other settings"):
        assert other.load() is None


@pytest.mark.parametrize("length", [0, 100])
def test_a_damaged_file_is_not_used(store, length):
    store.path.write_bytes(store.path.read_bytes()[:length])
    with pytest.warns(UserWarning, match="damaged"):
        assert store.load() is None
