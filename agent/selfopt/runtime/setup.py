"""The released home of `load_setup`."""

from selfopt.host.setup import load_setup

__all__ = ["load_setup"]
