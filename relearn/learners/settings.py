"""`setting`, where learners written for the first release import it. See `relearn.extend`."""

from relearn.learning.settings import Setting, setting

__all__ = ["Setting", "setting"]
