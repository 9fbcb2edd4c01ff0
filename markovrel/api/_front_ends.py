"""What the command line and the workbench may use beside the public names. None of it is promised to users."""

from markovrel.support.child_process import ChildProcess, Orders, Reply

__all__ = ["ChildProcess", "Orders", "Reply"]
