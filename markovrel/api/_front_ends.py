"""What the command line and the workbench may use beside the public names. None of it is promised to users."""

from markovrel.support.child_process import ChildProcess, Orders, Reply
from markovrel.support.options import FrontEnd, spelling_for, spelt

__all__ = ["ChildProcess", "FrontEnd", "Orders", "Reply", "spelling_for", "spelt"]
