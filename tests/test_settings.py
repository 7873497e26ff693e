"""A setting's type decides what it takes, and a refusal names the key, what it takes and what was given."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest

import sdalgcp_dask as sda
from sdalgcp_dask.core.settings import Flag, Text, checked


def test_numpy_scalars_become_pythons_own():
    control = sda.Control(engine=np.str_("dense"), draws=np.int32(50), progress=np.True_)
    assert repr(control) == repr(sda.Control(engine="dense", draws=50, progress=True))
    priors = pickle.loads(pickle.dumps(sda.Priors(np.float32(0.5), 300, sd={"b": np.int8(1), "a": 2})))
    assert repr(list(asdict(priors).values())) == "[0.5, 300.0, None, {'a': 2.0, 'b': 1.0}, 5.0, 0.05]"


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        (sda.Control(), {"engine": "fast"}, "engine must be 'auto', 'dense' or 'sparse', not 'fast'."),
        (sda.Control(), {"draws": 50.0}, "draws must be a whole number from 20 to 100,000, not 50.0."),
        (sda.Control(), {"threads": True}, "threads must be a whole number from 1 to 1,024, not True."),
        (sda.Priors(), {"phi": np.True_}, "phi in priors must be a positive, finite number, not np.True_."),
        (sda.Priors(), {"sigma": "1"}, "sigma in priors must be a positive, finite number, not '1'."),
        (sda.Priors(), {"sigma": 10**400}, f"not 1{'0' * 199}...."),
    ],
)
def test_a_bad_value_is_refused(settings, change, message):
    with pytest.raises(sda.InputError) as refusal:
        replace(settings, **change)
    assert str(refusal.value).endswith(message)


def test_a_misspelt_key_is_named_before_the_one_that_it_leaves_missing():
    with pytest.raises(sda.InputError, match=r"unknown key 'paht' in the map\. Did you mean 'path'\?"):
        checked({"wide": 1, "paht": "a"}, {"path": Text, "wide": Flag}, "the map", needs=["path"])
