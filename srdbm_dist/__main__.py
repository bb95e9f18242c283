"""The entry point of `python -m srdbm_dist`, which runs the `srdbm` command line."""

from srdbm_dist.cli import main

if __name__ == "__main__":
    main()
