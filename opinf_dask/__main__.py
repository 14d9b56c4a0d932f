"""``python -m opinf_dask`` is ``opinf-dask``."""

from opinf_dask.studies.cli import main

if __name__ == "__main__":
    main()
