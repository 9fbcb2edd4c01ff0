"""What the command line and the workbench share beyond the public names. It is private, and may change."""

from markovrel.support.options import FrontEnd, spelling_for, spelt

__all__ = ["FrontEnd", "spelling_for", "spelt"]
