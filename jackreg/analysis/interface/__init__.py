"""What a kind of fit supplies, and the jackknife that is written once against it.

Each module adds one job to the one before: `kind`, `choice`, `kept_refits`, `covariances` and
`unit_tables`.
"""

from jackreg.analysis.interface.unit_tables import Shifts, UnitTables

__all__ = ["Analysis", "Shifts"]


class Analysis(UnitTables):
    """A fit's deletions and covariances, each computed when it is first asked for.

    A kind of fit is a subclass, and defines the members that `kind.Kind` describes.
    """
