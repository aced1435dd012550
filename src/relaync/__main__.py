"""``python -m relaync`` is the ``relaync`` command."""

from relaync.cli.main import main

if __name__ == "__main__":
    main()
