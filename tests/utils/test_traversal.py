"""The walk enters containers that pytree does not know, and registers none of them."""

import dataclasses
from collections import OrderedDict, UserDict, namedtuple

import torch

from torchtemper.utils.torch_internals import pytree
from torchtemper.utils.traversal import Field, at, leaves_by_place, map_tree
from torchtemper.utils.trees import leaves, map_leaves

Pair = namedtuple("Pair", "first second")


@dataclasses.dataclass
class Holder:
    inner: object


class Named(dict):
    pass


def test_foreign_containers_are_walked_in_one_order_and_stay_unregistered():
    tree = {"b": [Holder(Pair(1, (2,))), UserDict(c=3)], "a": 4}
    found, seen = leaves_by_place(tree), []
    doubled = map_tree(lambda leaf: seen.append(leaf) or 2 * leaf, tree)
    assert doubled == {"b": [Holder(Pair(2, (4,))), {"c": 6}], "a": 8}
    assert type(doubled["b"][0].inner) is Pair
    assert seen == list(found.values()) == [at(tree, place) for place in found] == [1, 2, 3, 4]
    assert found["b", 0, Field("inner"), 1, 0] == 2
    assert len(pytree.tree_leaves([Holder([1, 2]), UserDict(a=1, b=2)])) == 2


def test_dicts_of_any_class_are_matched_by_key_and_other_containers_are_leaves():
    one = OrderedDict(a=Named(x=[1], y={"z": [2]}), b=[3])
    other = {"b": [30], "a": {"y": {"z": [20]}, "x": [10]}}
    joined = map_leaves(lambda mine, theirs: mine + theirs, one, other)
    assert joined == {"a": {"x": [1, 10], "y": {"z": [2, 20]}}, "b": [3, 30]}
    assert type(joined) is type(joined["a"]) is dict
    assert leaves(one) == [[1], [2], [3]]
    assert leaves(size := torch.Size([1, 2])) == [size]
