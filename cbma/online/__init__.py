"""Prediction sets for a stream of rows, at a level that adapts to the misses so far.

_stream    Online
_window    the latest rows, in the form that the first ones came in
_waiting   the sets that wait for outcomes, and which row each outcome is for
_likeness  finds a row again after its cells were rounded, or spelled in another way
"""

from cbma.online._stream import Online

__all__ = ["Online"]
