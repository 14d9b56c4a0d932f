"""``python -m opinf_dask`` is ``opinf-dask``."""

from opinf_dask.cli.commands import main

if __name__ == "__main__":
    main()
