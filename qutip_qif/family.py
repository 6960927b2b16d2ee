"""The ``qutip.family`` entry point, read by :func:`qutip.about`."""

from ._version import __version__


def version() -> tuple[str, str]:
    """Return the name and the version of this package."""
    return "qutip-qif", __version__
