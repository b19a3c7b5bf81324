"""A message blames only a flag that the user gave."""

import pytest
import scipy.sparse as sp

import oplowrank as olr
from tests.helpers import bare, definite, random

FLAGS = ("declared", "hermitian=True", "psd=True")


def refusal(call, *arguments, **options):
    with pytest.raises(ValueError, match="not Hermitian") as caught:
        call(*arguments, rng=0, **options)
    return str(caught.value)


def blamed(message):
    return [flag for flag in FLAGS if flag in message]


@pytest.mark.parametrize("options", [{"rank": 3}, {"rtol": 1e-9}])
@pytest.mark.parametrize("factorize", [olr.eigh, olr.nystrom])
def test_an_eigendecomposition_of_what_is_not_hermitian(factorize, options, rng):
    P, Q = definite(rng, 60), definite(rng, 60)
    for A in (P @ Q, sp.csr_array(P @ Q), bare(P @ Q), olr.aslinearoperator(P) @ bare(Q, psd=True)):
        message = refusal(factorize, A, **options)
        assert not blamed(message)
        assert "olr.svd" in message


@pytest.mark.parametrize("call", [olr.svd, olr.eigh, olr.hss])
def test_the_origin_of_a_false_flag(call, rng):
    G = random(rng, (60, 60))
    B = olr.from_function(G.shape, matmat=G.dot, rmatmat=G.dot)
    assert not blamed(refusal(call, B.H @ B, rtol=1e-6))

    class Mistaken(olr.LinearOperator):
        def _matmat(self, X):
            return G @ X

    assert "this Mistaken" in refusal(call, Mistaken(float, G.shape, psd=True), rtol=1e-6)
    for flag in ("hermitian", "psd"):
        for A in (bare(G, **{flag: True}), olr.aslinearoperator(B, **{flag: True})):
            assert blamed(refusal(call, A, rtol=1e-6)) == ["declared", f"{flag}=True"]
