"""BoostSRL's folders of examples, facts and modes."""

from relearn.formats.boostsrl.reader import read_boostsrl

__all__ = ["read_boostsrl"]
