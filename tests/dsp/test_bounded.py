import copy
import pickle

from gridsniff.dsp.bounded import BoundedDict


def test_the_least_recently_used_entry_goes():
    mapping = BoundedDict(3, zip("abc", range(3), strict=True))
    assert mapping.use("a", list) == 0
    mapping["b"] = 7
    assert mapping.use("d", list) == []
    assert list(mapping.items()) == [("a", 0), ("b", 7), ("d", [])]


def test_a_copy_keeps_its_limit():
    for twin in (copy.deepcopy(BoundedDict(1, [(1, 2)])), pickle.loads(pickle.dumps(BoundedDict(1, [(1, 2)])))):
        twin[3] = 4
        assert twin == {3: 4}
