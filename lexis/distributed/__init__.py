"""Follow-up in the partitions of a Dask frame, for cohorts that outgrow one machine."""

try:
    import dask.dataframe  # noqa: F401
    import distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"lexis.distributed needs dask and distributed ({error}). In your clone of lexis, run: "
        'pip install ".[dask]"'
    ) from error

from lexis.distributed.core import Lexis, load

__all__ = ["Lexis", "load"]
