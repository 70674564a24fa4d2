"""Objects in a checkpoint."""

import io
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rl_rare.envs.storage import packed, stored, unpacked
from rl_rare.estimates.weights import Weights


@stored("Sample", without=("task",))
@dataclass
class Sample:
    task: object
    contents: object
    added_later: int = 3


def through_a_file(value, **given):
    torch.save(packed(value), file := io.BytesIO())
    return unpacked(torch.load(io.BytesIO(file.getvalue()), weights_only=True), **given)


LEAVES = st.none() | st.integers(-99, 99) | st.floats(allow_nan=False) | st.text(max_size=3)
LEAVES |= arrays(st.sampled_from([bool, np.intp, np.float64]), st.integers(0, 3))
VALUES = st.recursive(
    LEAVES,
    lambda x: st.lists(x, max_size=3) | st.tuples(x, x) | st.dictionaries(st.sampled_from("ab"), x),
)


@given(VALUES)
def test_what_is_stored_comes_back_with_the_task_that_is_given(contents):
    back = through_a_file(Sample(object(), contents), task="other", system="unused")
    assert type(back) is Sample and back.task == "other"
    assert repr(back.contents) == repr(contents)


def test_running_sums_go_on_from_where_they_were_stored():
    logs, whole = np.random.default_rng(0).normal(size=20), Weights()
    whole.add(logs[:10])
    state = packed(whole)
    whole.add(logs[10:])
    (rest := unpacked(state)).add(logs[10:])
    assert (rest.log_mean, rest.ess, rest.paths) == (whole.log_mean, whole.ess, 20)


def test_a_field_that_an_older_format_lacks_takes_its_default():
    assert unpacked({"class": "Sample", "contents": 1, "task": 0}, task=2) == Sample(2, 1, 3)


def test_only_marked_classes_are_made():
    with pytest.raises(KeyError, match="Path2"):
        unpacked({"class": "Path2"})
