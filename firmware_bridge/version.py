"""The release that this is. It is read from here, since an editable installation's metadata goes stale."""

__version__ = "0.2.0"
