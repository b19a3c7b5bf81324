"""The certificate, once for every compression: the test of the operator, norms and bounds."""
