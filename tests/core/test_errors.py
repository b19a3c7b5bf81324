import pickle
import traceback

import numpy as np
import pytest

import oplowrank as olr


def descendants(kind):
    return [kind, *(below for child in kind.__subclasses__() for below in descendants(child))]


def shown(error):
    return traceback.format_exception_only(error)[0].partition(":")[0]


@pytest.mark.parametrize("kind", [*descendants(olr.OplowrankError), olr.AccuracyWarning])
def test_an_error_shows_a_name_that_catches_it_and_survives_pickling(kind):
    error = kind("what happened")
    error.solution = error.result = [1, 2]
    package, name = shown(error).split(".")
    assert package == "oplowrank"
    assert name in olr.__all__
    assert isinstance(error, getattr(olr, name))
    copy = pickle.loads(pickle.dumps(error))
    assert type(copy) is kind
    assert (str(copy), copy.solution, copy.result) == ("what happened", [1, 2], [1, 2])


def test_a_missing_adjoint_shows_as_a_type_error():
    with pytest.raises(NotImplementedError) as caught:
        olr.from_function((2, 2), matvec=np.flip).rmatvec([1, 2])
    assert shown(caught.value) == "TypeError"
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), NotImplementedError)


def test_a_subclass_of_the_user_keeps_its_name():
    class Mine(olr.SingularError):
        pass

    assert shown(Mine("x")).endswith(".Mine")
